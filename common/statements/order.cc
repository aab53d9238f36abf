#include "common/statements/order.h"

#include <algorithm>

namespace safius {

bool Holds::cover(uint32_t born, uint32_t died) const {
  const auto first = std::upper_bound(active.begin(), active.end(), born);
  return first != active.end() && *first <= died;
}

void Holds::write_to(ByteWriter& writer) const {
  writer.put(opened).put(closed).put(static_cast<uint32_t>(active.size()));
  for (const uint32_t hold : active) writer.put(hold);
}

Result<Holds> Holds::read_from(ByteReader& reader) {
  Holds holds{reader.get<uint32_t>(), reader.get<uint32_t>()};
  holds.active.resize(reader.get_count(sizeof(uint32_t), kMaxHolds));
  bool valid = holds.closed <= holds.opened;
  uint32_t last = 0;
  for (uint32_t& hold : holds.active) {
    hold = reader.get<uint32_t>();
    valid = valid && std::exchange(last, hold) < hold && hold <= holds.opened;
  }
  if (!valid || !reader.ok()) return fail(Errc::kInvalid, "malformed list of holds");
  return holds;
}

std::string Order::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kOrder, site);
  writer.put(number).put(static_cast<uint8_t>(holds.has_value()));
  if (holds) holds->write_to(writer);
  writer.put_sized(checkpoint).put(static_cast<uint32_t>(adjustments.size()));
  for (const Adjustment& each : adjustments) writer.put(each.kind).put(each.address);
  return writer.take();
}

Result<Order> Order::verify(const SiteId& site, const PublicKey& lhashd, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kOrder, site));
  Order order{reader.get<uint64_t>()};
  const auto has_holds = reader.get<uint8_t>();
  if (has_holds == 1) {
    ASSIGN(order.holds, Holds::read_from(reader));
  }
  order.checkpoint = reader.get_sized();
  order.adjustments.resize(reader.get_count(1 + Address::kSize, kMaxAdjustments));
  bool valid =
      order.number > 0 && has_holds <= 1 && order.checkpoint.size() <= kMaxCheckpointRootBytes;
  for (Adjustment& each : order.adjustments) {
    each = {reader.get<AdjustmentKind>(), reader.get<Address>()};
    valid = valid && each.kind >= AdjustmentKind::kDrop && each.kind <= AdjustmentKind::kWriteOff;
  }
  if (!valid || !reader.finished()) return fail(Errc::kInvalid, "malformed order");
  TRY(statement.check_signature(lhashd, "order"));
  return order;
}

}  // namespace safius
