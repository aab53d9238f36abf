#include "common/os/interrupt.h"

#include <utility>

namespace safius {
namespace {

thread_local InterruptScope* innermost = nullptr;

}  // namespace

InterruptScope::InterruptScope(std::function<bool()> gave_up)
    : gave_up_(std::move(gave_up)), outer_(std::exchange(innermost, this)) {}

InterruptScope::~InterruptScope() { innermost = outer_; }

bool InterruptScope::active() { return innermost != nullptr; }

Status InterruptScope::check() {
  for (const InterruptScope* scope = innermost; scope != nullptr; scope = scope->outer_) {
    if (scope->gave_up_()) return fail(Errc::kInterrupted, "gave up waiting");
  }
  return {};
}

}  // namespace safius
