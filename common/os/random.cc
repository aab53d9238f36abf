#include "common/os/random.h"

#include <sys/random.h>

#include <cerrno>

#include "common/result.h"

namespace safius {
namespace {

// Keeps no pool, so a forked child cannot repeat its parent's bytes.
class SystemRandom final : public Random {
 public:
  void fill(MutableBytes out) override {
    while (!out.empty()) {
      const ssize_t count = getrandom(out.data(), out.size(), 0);
      INVARIANT(count >= 0 || errno == EINTR);
      if (count > 0) out = out.subspan(count);
    }
  }
};

}  // namespace

Random& system_random() {
  static auto& random = *new SystemRandom;  // never destroyed: threads may outlive main()
  return random;
}

}  // namespace safius
