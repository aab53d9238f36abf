#include "lhashd/evidence.h"

#include "common/log.h"

namespace safius::lhashd {
namespace {

GrantRow row_of(const Grant& grant, const Signed& statement) {
  return {statement.digest(), grant.previous, std::string(statement.bytes())};
}

// The two signed grants are the proof, so the log gets them whole.
Failure contradiction(uint64_t sequence, const Signed& offered, uint64_t held_sequence,
                      const GrantRow& held) {
  log::error(
      "storaged was rolled back or forked: its grant {} ({}) contradicts its grant {} ({}); keep "
      "this line as proof",
      sequence, to_hex(bytes_of(offered.bytes())), held_sequence, to_hex(bytes_of(held.grant)));
  return fail(Errc::kRolledBack,
              "storaged was rolled back or forked: its grant {} contradicts grant {}, which lhashd "
              "holds; put the latest copy of the store back",
              sequence, held_sequence);
}

}  // namespace

// A journal scans only forwards, so the highest sequence number is found bit by bit.
Status Evidence::load() {
  for (uint64_t bit = uint64_t{1} << 63; bit != 0; bit >>= 1) {
    const uint64_t from = (latest_.sequence | bit) & ~(bit - 1);
    TRY(journal_.scan(key_of(Table::kGrants), key_of(Table::kGrants, from),
                      [&](std::string_view key, std::string_view value) -> Result<bool> {
                        ASSIGN(GrantRow row, decode_row<GrantRow>(key, value));
                        const auto sequence = last_part_of<uint64_t>(key);
                        if (sequence > latest_.sequence) latest_ = {sequence, std::move(row.grant)};
                        return false;
                      }));
  }
  return {};
}

Status Evidence::keep(std::span<const VerifiedReceipt> receipts, Batch& batch,
                      const std::function<void(uint64_t added)>& finish) {
  std::vector<const VerifiedReceipt*> reserved;
  Status status = reserve(receipts, reserved);
  if (status) {
    for (const VerifiedReceipt* link : reserved) {
      const uint64_t sequence = link->grant.sequence;
      batch.put(key_of(Table::kGrants, sequence),
                encode_row(row_of(link->grant, link->receipt.grant)));
      batch.put(key_of(Table::kGrantSubjects, sequence),
                std::string(link->receipt.subject.bytes()));
    }
    finish(reserved.size());
    status = journal_.write(batch);
  }
  const std::lock_guard lock(mutex_);
  for (const VerifiedReceipt* link : reserved) {
    being_written_.erase(link->grant.sequence);
    if (status && link->grant.sequence > latest_.sequence) {
      latest_ = {link->grant.sequence, std::string(link->receipt.grant.bytes())};
    }
  }
  return status;
}

Status Evidence::check(const Grant& grant, const Signed& statement) {
  const std::lock_guard lock(mutex_);
  TRY(is_new(grant, statement));
  return {};
}

Evidence::Latest Evidence::latest() {
  const std::lock_guard lock(mutex_);
  return latest_;
}

Result<std::optional<GrantRow>> Evidence::find(uint64_t sequence) {
  if (const auto found = being_written_.find(sequence); found != being_written_.end()) {
    return found->second;
  }
  if (sequence > latest_.sequence) return std::nullopt;
  return find_row<GrantRow>(journal_, key_of(Table::kGrants, sequence));
}

Result<bool> Evidence::is_new(const Grant& grant, const Signed& statement) {
  const uint64_t sequence = grant.sequence;
  ASSIGN(const auto same, find(sequence));
  if (same && same->digest == statement.digest()) return false;
  if (same) return contradiction(sequence, statement, sequence, *same);
  ASSIGN(const auto before, find(sequence - 1));
  if (before && before->digest != grant.previous) {
    return contradiction(sequence, statement, sequence - 1, *before);
  }
  ASSIGN(const auto after, find(sequence + 1));
  if (after && after->previous != statement.digest()) {
    return contradiction(sequence, statement, sequence + 1, *after);
  }
  return true;
}

Status Evidence::reserve(std::span<const VerifiedReceipt> receipts,
                         std::vector<const VerifiedReceipt*>& reserved) {
  for (const VerifiedReceipt& link : receipts) {
    const std::lock_guard lock(mutex_);
    ASSIGN(const bool fresh, is_new(link.grant, link.receipt.grant));
    if (!fresh) continue;
    being_written_.emplace(link.grant.sequence, row_of(link.grant, link.receipt.grant));
    reserved.push_back(&link);
  }
  return {};
}

}  // namespace safius::lhashd
