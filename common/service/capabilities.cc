#include "common/service/capabilities.h"

#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>

namespace safius {
namespace {

struct CapabilitySets {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> words{};

  CapabilitySets() { syscall(SYS_capget, &header, words.data()); }
};

}  // namespace

bool has_capability(unsigned capability) {
  const CapabilitySets sets;
  return (sets.words[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability)) != 0;
}

void become_io_flusher() {
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0 || geteuid() == 0) return;
  CapabilitySets sets;
  __user_cap_data_struct& word = sets.words[CAP_TO_INDEX(CAP_SYS_RESOURCE)];
  for (auto* set : {&word.effective, &word.permitted, &word.inheritable}) {
    *set &= ~CAP_TO_MASK(CAP_SYS_RESOURCE);
  }
  syscall(SYS_capset, &sets.header, sets.words.data());
}

}  // namespace safius
