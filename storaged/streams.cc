#include "storaged/streams.h"

#include <unordered_map>

#include "common/text.h"

namespace safius::storaged {
namespace {

// As much as deleting needs at a time. A stream that holds no more may go deeper into the reserve.
constexpr uint64_t kSmallHoldingBytes = 256 * kKiB;
constexpr uint64_t kUsefulAllowanceBytes = 4 * kMiB;
// Enough for the largest block. Of more than this, a quota gives one stream half.
constexpr uint64_t kUndividedQuotaBytes = 2 * kMiB;

struct HeldBlock {
  Location location;
  uint32_t size = 0;
  uint32_t copies = 0;  // how often it was sent and not yet signed for
  Instant deadline;
  PackPin pin;
};

}  // namespace

struct Binding {
  StreamId id;
  bool fenced = false;
  uint64_t connection = 0;
  uint64_t promised_bytes = 0;  // the part of the allowance that is not yet written
  uint64_t covered_bytes = 0;   // the allowance, or what is unspent of a larger one before it
  std::unordered_map<Address, HeldBlock> held;
  uint64_t held_cost = 0;
  uint64_t epoch = 0;  // of all the held blocks
  Instant first_deadline = kNever;

  Status check_current() const {
    if (!fenced) return {};
    return fail(Errc::kFenced, "another connection has taken over stream {}", id.nonce.hex());
  }
};

Streams::Streams(Clock& clock, Duration hold_time, const Sizing& sizing, const Space& space,
                 const RuleBook& rules, IndexKeeper& keeper)
    : clock_(clock),
      hold_time_(hold_time),
      reserve_bytes_(sizing.reserve_bytes),
      floor_bytes_(sizing.floor_bytes),
      space_(space),
      rules_(rules),
      keeper_(keeper) {}

Result<std::shared_ptr<Binding>> Streams::open(const StreamId& id, uint64_t connection) {
  const std::lock_guard lock(mutex_);
  std::shared_ptr<Binding>& binding = bindings_[id];
  if (binding) {
    // A call that its client gave up on can be handled after the one that replaced it.
    if (binding->connection > connection) {
      return fail(Errc::kFenced, "a newer connection has stream {}", id.nonce.hex());
    }
    fence(*binding);
  }
  binding = std::make_shared<Binding>(Binding{id, false, connection});
  return binding;
}

void Streams::close(Binding& binding) {
  const std::lock_guard lock(mutex_);
  if (binding.fenced) return;
  fence(binding);
  bindings_.erase(binding.id);
}

void Streams::close_all() {
  const std::lock_guard lock(mutex_);
  for (const auto& [id, binding] : bindings_) fence(*binding);
  bindings_.clear();
}

bool Streams::is_open(const StreamId& id) const {
  const std::lock_guard lock(mutex_);
  return bindings_.contains(id);
}

void Streams::fence(Binding& binding) {
  promise(binding, 0);
  held_blocks_ -= binding.held.size();
  binding = Binding{binding.id, true};
}

void Streams::promise(Binding& binding, uint64_t bytes) {
  promised_bytes_ += bytes - binding.promised_bytes;
  binding.promised_bytes = bytes;
}

Status Streams::check(const Binding& binding, const Request& request) const {
  const std::lock_guard lock(mutex_);
  if (binding.id != StreamId{request.user, request.nonce}) {
    return fail(Errc::kDenied, "the request is not for the stream that this connection opened");
  }
  return binding.check_current();
}

Status Streams::check_limits(const Binding& binding, size_t count, uint64_t cost) const {
  TRY(binding.check_current());
  const size_t most =
      held_blocks_ + count > kMaxHeldBlocks ? kMaxBatchOperations : kMaxHeldBlocksPerStream;
  if (binding.held_cost + cost > kMaxUnsignedBytes || binding.held.size() + count > most) {
    return fail(Errc::kLimit, "a stream may hold {} in {} unsigned blocks; send a request first",
                format_size(kMaxUnsignedBytes), most);
  }
  return {};
}

Result<std::optional<Streams::Reading>> Streams::read_charge(const Binding& binding) {
  std::unique_lock lock(mutex_);
  const UserId user = binding.id.user;
  Reading reading{{}, accounts_[user].granted_bytes};
  lock.unlock();
  const std::optional<uint64_t> quota = rules_.quota(user);
  if (!quota) return std::nullopt;
  reading.charge.quota_bytes = *quota;
  TRY(keeper_.read([&](Index& index) -> Status {
    ASSIGN(reading.charge.used_bytes, index.used_bytes(user));
    return {};
  }));
  return reading;
}

uint64_t Streams::taken_by_other_streams(const Binding& binding) const {
  const UserId user = binding.id.user;
  uint64_t bytes = 0;
  for (auto each = bindings_.lower_bound({user, {}});
       each != bindings_.end() && each->first.user == user; ++each) {
    const Binding& other = *each->second;
    if (&other != &binding) bytes += other.promised_bytes + other.held_cost;
  }
  return bytes;
}

// What was granted since the reading is no longer held, and may not have been in it.
uint64_t Streams::quota_left(const Binding& binding, const Reading& reading) {
  const uint64_t since = accounts_[binding.id.user].granted_bytes - reading.granted_bytes;
  return reading.charge.left_after(since + taken_by_other_streams(binding));
}

uint64_t Streams::covered_bytes(const Binding& binding) const {
  const std::lock_guard lock(mutex_);
  return binding.covered_bytes;
}

Status Streams::overdraw(const Binding& binding, const Charge& charge, uint64_t covered,
                         uint64_t used_after) {
  const std::lock_guard lock(mutex_);
  const uint64_t allowed = std::max(covered, charge.left_after(taken_by_other_streams(binding)));
  return accounts_[binding.id.user].overdraft.draw(charge, allowed, used_after);
}

// Deeper than any client goes, and still above the floor, so that deleting works afterwards.
uint64_t Streams::lhashd_keep_bytes() const { return floor_bytes_ + floor_bytes_ / 16; }

uint64_t Streams::bytes_to_keep(const Binding& binding, uint64_t cost) const {
  if (binding.id.user == kLhashdUser) {
    return lhashd_keep_bytes() + promised_bytes_ - binding.promised_bytes;
  }
  // A store stops short of the floor, so that its request still fits.
  const uint64_t least = floor_bytes_ + floor_bytes_ / 8;
  if (cost <= binding.promised_bytes) return least;
  if (binding.held_cost + cost <= kSmallHoldingBytes) return std::max(least, reserve_bytes_ / 4);
  return reserve_bytes_ / 2 + promised_bytes_ - binding.promised_bytes;
}

Status Streams::make_room(Binding& binding, std::span<const Record> blocks) {
  ++stores_;
  uint64_t cost = 0;
  for (const Record& block : blocks) cost += space_cost(block.header.size);
  ASSIGN(const uint64_t free, space_.free_bytes());
  ASSIGN(const auto reading, read_charge(binding));
  const std::lock_guard lock(mutex_);
  TRY(check_limits(binding, blocks.size(), cost));
  // The slack is always there for blocks, since the request for them may free as much.
  if (reading && less_or_zero(binding.held_cost + cost, kQuotaSlackBytes) >
                     std::max(binding.covered_bytes, quota_left(binding, *reading))) {
    return reading->charge.refusal();
  }
  if (free < bytes_to_keep(binding, cost) + cost) {
    return fail(Errc::kNoSpace, "the store is full; delete something, or give storaged room");
  }
  promise(binding, less_or_zero(binding.promised_bytes, cost));
  return {};
}

Status Streams::hold(Binding& binding, std::span<const Record> blocks,
                     const PackLog::Appended& appended) {
  const Instant now = clock_.now();
  const std::lock_guard lock(mutex_);
  TRY(binding.check_current());
  expire(binding, appended.epoch, now);
  if (appended.epoch != binding.epoch) {
    return fail(Errc::kIo, "storaged failed to write its packs; send the blocks again");
  }
  Location at = appended.first;
  for (const Record& block : blocks) {
    HeldBlock& held = binding.held[block.header.name];
    if (held.copies == 0) {
      binding.held_cost += space_cost(block.header.size);
      ++held_blocks_;
    }
    held = {at, block.header.size, held.copies + 1, now + hold_time_, appended.pin};
    at = at.after(block.header.record_bytes());
  }
  binding.first_deadline = std::min(binding.first_deadline, now + hold_time_);
  return {};
}

Result<Streams::Claim> Streams::claim(Binding& binding, const Request& request, uint64_t epoch) {
  const Instant now = clock_.now();
  Claim claim;
  claim.locations.reserve(request.operations.size());
  const std::lock_guard lock(mutex_);
  TRY(binding.check_current());
  expire(binding, epoch, now);
  for (const auto& [kind, block] : request.operations) {
    if (kind != OperationKind::kStore) continue;
    const auto found = binding.held.find(block.address);
    if (found == binding.held.end()) {
      return fail(Errc::kNotFound, "block {} is not held for this connection; send it again",
                  block.address.hex());
    }
    const HeldBlock& held = found->second;
    if (held.size != block.size) {
      return fail(Errc::kInvalid, "block {} has {} bytes, but the request says {}",
                  block.address.hex(), held.size, block.size);
    }
    claim.locations.push_back(held.location);
    if (claim.pins.empty() || claim.pins.back() != held.pin) claim.pins.push_back(held.pin);
  }
  return claim;
}

void Streams::release(Binding& binding, const Request& request) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_[request.user];
  for (const auto& [kind, block] : request.operations) {
    if (kind != OperationKind::kStore) continue;
    account.granted_bytes += block.size;
    binding.covered_bytes = less_or_zero(binding.covered_bytes, space_cost(block.size));
    const auto found = binding.held.find(block.address);
    if (found == binding.held.end() || --found->second.copies > 0) continue;
    binding.held_cost -= space_cost(found->second.size);
    binding.held.erase(found);
    --held_blocks_;
  }
}

void Streams::expire(Binding& binding, uint64_t epoch, Instant now) {
  const bool stale = epoch > binding.epoch;
  if (!stale && now < binding.first_deadline) return;
  binding.epoch = std::max(binding.epoch, epoch);
  binding.first_deadline = kNever;
  held_blocks_ -= std::erase_if(binding.held, [&](const auto& entry) {
    const HeldBlock& held = entry.second;
    if (stale || held.deadline <= now) {
      binding.held_cost -= space_cost(held.size);
      return true;
    }
    binding.first_deadline = std::min(binding.first_deadline, held.deadline);
    return false;
  });
}

void Streams::expire(uint64_t epoch) {
  const Instant now = clock_.now();
  const std::lock_guard lock(mutex_);
  for (const auto& [id, binding] : bindings_) expire(*binding, epoch, now);
}

Result<Streams::Allowance> Streams::renew_allowance(Binding& binding, uint64_t wanted_bytes) {
  ASSIGN(const uint64_t free, space_.free_bytes());
  ASSIGN(const auto reading, read_charge(binding));
  const std::lock_guard lock(mutex_);
  TRY(binding.check_current());
  const uint64_t others = promised_bytes_ - binding.promised_bytes;
  const uint64_t kept = binding.id.user == kLhashdUser ? lhashd_keep_bytes() : reserve_bytes_;
  const uint64_t room = less_or_zero(free, kept + others);
  // Only a part, since the stream may fall idle with it. What it was promised before, it may
  // already have accepted from applications.
  const uint64_t share = std::max({room / 4, std::min(room / 2, kUsefulAllowanceBytes),
                                   std::min(room, binding.promised_bytes)});
  Allowance allowance{std::min(wanted_bytes, binding.held_cost + share)};
  if (reading) {
    const uint64_t left = quota_left(binding, *reading);
    const uint64_t part = std::max(
        {less_or_zero(left, binding.held_cost) / 2, kUndividedQuotaBytes, binding.promised_bytes});
    const uint64_t most = std::min(left, binding.held_cost + part);
    if (most < wanted_bytes && most <= allowance.bytes) allowance = {most, true};
  }
  promise(binding, less_or_zero(allowance.bytes, binding.held_cost));
  binding.covered_bytes = std::max(
      allowance.bytes, std::min(binding.covered_bytes, std::max(wanted_bytes, binding.held_cost)));
  return allowance;
}

bool Streams::is_short_of_space(uint64_t free_bytes) const {
  const std::lock_guard lock(mutex_);
  return free_bytes < reserve_bytes_ + reserve_bytes_ / 2 + promised_bytes_;
}

}  // namespace safius::storaged
