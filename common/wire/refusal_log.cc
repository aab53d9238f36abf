#include "common/wire/refusal_log.h"

#include <algorithm>

#include "common/log.h"

namespace safius {

RefusalLog::~RefusalLog() { report_left_out(); }

void RefusalLog::write(std::string_view line) {
  constexpr Duration kLineCost = std::chrono::seconds(1);
  const Instant now = clock_.now();
  const std::lock_guard lock(mutex_);
  const Instant paid_off_at = std::max(paid_off_at_, now) + kLineCost;
  if (paid_off_at > now + kBurstLines * kLineCost) {
    ++left_out_;
    return;
  }
  paid_off_at_ = paid_off_at;
  report_left_out();
  log::warning("{}", line);
}

void RefusalLog::report_left_out() {
  if (left_out_ > 0) log::warning("{} more refusals came too fast to be logged", left_out_);
  left_out_ = 0;
}

}  // namespace safius
