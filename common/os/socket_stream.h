#pragma once

#include <memory>
#include <string>

#include "common/os/descriptor.h"
#include "common/os/network.h"

namespace safius {

// Tunes a connected socket and makes a Stream of it. Deadlines are on system_clock().
std::unique_ptr<Stream> make_socket_stream(Descriptor socket, Endpoint::Kind kind,
                                           std::string peer_name);

// How long a wait for `deadline` may sleep before it looks again. kUnavailable once the deadline
// has passed, and kInterrupted if the thread has given up.
Result<std::chrono::milliseconds> next_wait(Instant deadline);

}  // namespace safius
