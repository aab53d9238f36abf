#include "storaged/quota.h"

#include <algorithm>

#include "common/text.h"
#include "storaged/space.h"

namespace safius::storaged {

uint64_t Charge::left_after(uint64_t taken_bytes) const {
  return less_or_zero(quota_bytes, used_bytes + taken_bytes);
}

Failure Charge::refusal() const {
  return fail(Errc::kQuota,
              "the user has stored {} of a quota of {}; delete something, or ask the administrator "
              "for more",
              format_size(used_bytes), format_size(quota_bytes));
}

Status Overdraft::draw(const Charge& charge, uint64_t allowed_bytes, uint64_t used_after) {
  const uint64_t freed = less_or_zero(last_used_bytes_, charge.used_bytes);
  const uint64_t unpaid = std::min(less_or_zero(drawn_bytes_, freed),
                                   less_or_zero(charge.used_bytes, charge.quota_bytes));
  const uint64_t growth = less_or_zero(used_after, charge.used_bytes);
  const uint64_t drawn = unpaid + less_or_zero(growth, allowed_bytes);
  if (drawn > kQuotaSlackBytes) return charge.refusal();
  drawn_bytes_ = drawn;
  last_used_bytes_ = charge.used_bytes + growth;
  return {};
}

}  // namespace safius::storaged
