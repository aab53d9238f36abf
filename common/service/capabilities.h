#pragma once

namespace safius {

// `capability` is one of <linux/capability.h>.
bool has_capability(unsigned capability);

// Call before starting threads. A process behind a local /dev/nbd must not wait for that device
// when it needs memory. This takes CAP_SYS_RESOURCE, and does nothing without it. A process that
// is not root then gives the capability up.
void become_io_flusher();

}  // namespace safius
