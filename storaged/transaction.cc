#include "storaged/transaction.h"

#include <algorithm>

namespace safius::storaged {
namespace {

// Reads through, and remembers one fact of all that is set.
class Trial final : public LedgerRows {
 public:
  Trial(LedgerRows& rows, std::string watched) : rows_(rows), watched_(std::move(watched)) {}

  Result<LedgerEntry> entry(const Address& address) override { return rows_.entry(address); }
  void set_entry(const Address& /*address*/, LedgerEntry /*entry*/) override {}
  Result<std::string> fact(const std::string& key) override {
    if (value_ && key == watched_) return *value_;
    return rows_.fact(key);
  }
  void set_fact(const std::string& key, std::string value) override {
    if (key == watched_) value_ = std::move(value);
  }

 private:
  LedgerRows& rows_;
  const std::string watched_;
  std::optional<std::string> value_;
};

Status refuse_breach(const Result<std::optional<Breach>>& outcome) {
  TRY(outcome);
  if (const std::optional<Breach>& breach = *outcome) return Failure(breach->error);
  return {};
}

}  // namespace

Transaction::Transaction(Index& index, bool remember_freed)
    : index_(index), remember_freed_(remember_freed) {
  changes_.summary = index.summary();
}

Transaction::Share Transaction::share_of(const BlockRow& row) {
  using enum Share::State;
  const LedgerEntry& entry = row.entry;
  const Share::State state = entry.empty()                                     ? kSalvaged
                             : entry.is_written_off()                          ? kWrittenOff
                             : entry.is_held()                                 ? kHeld
                             : entry.owner().filegroup == kCheckpointFilegroup ? kCheckpoint
                                                                               : kLive;
  return {row.location.pack, row.size(), state, entry.total_count()};
}

Result<BlockRow*> Transaction::block(const Address& address) {
  if (const auto slot = blocks_.find(address); slot != blocks_.end()) return &slot->second.row;
  ASSIGN(auto row, index_.find<BlockRow>(key_of(Table::kBlocks, address)));
  Slot& slot = blocks_[address];
  if (row) slot.row = std::move(*row);
  slot.before = share_of(slot.row);
  return &slot.row;
}

Result<LedgerEntry> Transaction::entry(const Address& address) {
  ASSIGN(const BlockRow* const row, block(address));
  return row->entry;
}

void Transaction::set_entry(const Address& address, LedgerEntry entry) {
  BlockRow& row = blocks_[address].row;
  row.salvaged_size = entry.empty() && summary().lacks_base ? row.size() : 0;
  row.entry = std::move(entry);
}

Result<std::string> Transaction::fact(const std::string& key) {
  if (const auto known = facts_.find(key); known != facts_.end()) return known->second;
  ASSIGN(auto value, index_.get(key_of_fact(key)));
  return facts_[key] = std::move(value).value_or("");
}

void Transaction::set_fact(const std::string& key, std::string value) {
  set(key_of_fact(key), value.empty() ? std::nullopt : std::optional(value));
  facts_[key] = std::move(value);
}

Status Transaction::apply(const Request& request, std::span<const Location> stored,
                          const LedgerScope& scope) {
  const auto is_store = [](const Operation& each) { return each.kind == OperationKind::kStore; };
  const auto stores = std::count_if(request.operations.begin(), request.operations.end(), is_store);
  if (stores != std::ssize(stored)) {
    return fail(Errc::kInvalid, "a link lacks the place of a stored block");
  }
  blocks_.reserve(blocks_.size() + request.operations.size());
  TRY(refuse_breach(apply_to_ledger(*this, request, scope)));
  return place_blocks(request, stored);
}

// It reads only rows that the machine has just read, so it does not fail half way.
Status Transaction::place_blocks(const Request& request, std::span<const Location> stored) {
  ASSIGN(const Holds holds, read_holds(*this));
  const bool may_be_held = !holds.active.empty() || summary().lacks_base;
  ignored_frees_ = 0;
  InodeNumber last_freed{};
  std::optional<Access> access;
  for (const auto& [kind, named] : request.operations) {
    ASSIGN(BlockRow* const row, block(named.address));
    if (kind == OperationKind::kStore) {
      // The new copy has just been checked; an old one may have decayed.
      row->location = stored.front();
      stored = stored.subspan(1);
      continue;
    }
    if (std::exchange(last_freed, named.inode) != named.inode) {
      ASSIGN(access, access_where_moved(named.inode, request.user));
    }
    if (access && *access < Access::kWrite) {
      ++ignored_frees_;
    } else if (!may_be_held) {
      // The references of a salvaged block are unknown, so any free decides.
      row->salvaged_size = 0;
    }
  }
  return {};
}

Status Transaction::apply(const Subject& subject, const LedgerScope& scope) {
  return refuse_breach(apply_to_ledger(*this, subject, scope));
}

Result<std::optional<Access>> Transaction::access_where_moved(InodeNumber inode, UserId user) {
  ASSIGN(const auto moved_to, read_fact<FilegroupId>(*this, fact_key(Fact::kMove, inode)));
  if (moved_to == FilegroupId{}) return std::nullopt;
  return read_fact<Access>(*this, fact_key(Fact::kAccess, moved_to, user));
}

Result<uint64_t> Transaction::used_bytes_after(const Request& request) {
  const std::string key = fact_key(Fact::kUsage, request.user);
  Trial trial(*this, key);
  TRY(refuse_breach(apply_to_ledger(trial, request)));
  ASSIGN(const Amount usage, read_fact<Amount>(trial, key));
  return usage.bytes;
}

Result<StreamRow> Transaction::stream(const StreamId& id) {
  if (const auto row = streams_.find(id); row != streams_.end()) return row->second;
  ASSIGN(auto row, index_.find<StreamRow>(id.key()));
  return std::move(row).value_or(StreamRow());
}

void Transaction::keep(const Request& request, uint64_t sequence, const Receipt& receipt) {
  streams_[{request.user, request.nonce}] = {sequence, request.next_count(),
                                             std::string(receipt.subject.bytes()),
                                             std::string(receipt.grant.bytes())};
}

void Transaction::keep(const Subject& subject, uint64_t sequence, const Receipt& receipt) {
  if (const auto* const request = std::get_if<Request>(&subject)) {
    keep(*request, sequence, receipt);
  } else if (const auto* const change = std::get_if<RuleChange>(&subject)) {
    ByteWriter writer(receipt.encoded_bytes());
    receipt.write_to(writer);
    set(key_of(Table::kRules, change->incarnation), writer.take());
  } else {
    summary().last_order = sequence;
    set(key_of(Table::kLastOrder), std::string(receipt.subject.bytes()));
  }
}

void Transaction::add_link(const Link& link, const RecordHeader& header, Location at) {
  summary().sequence = link.sequence;
  summary().head_grant = link.receipt.grant.bytes();
  summary().head_digest = link.receipt.grant.digest();
  place_record(key_of(Table::kLinks, link.sequence), {at, header, summary().head_grant});
}

void Transaction::place_record(const std::string& key, const RecordRow& row) {
  set(key, row.encode());
  count_record(key, row, 1);
}

void Transaction::drop_record(const std::string& key, const RecordRow& row) {
  set(key, std::nullopt);
  count_record(key, row, -1);
}

void Transaction::count_record(const std::string& key, const RecordRow& row, int64_t sign) {
  if (row.location.pack == 0) return;
  changes_.live_growth[row.location.pack] += sign * row.header.record_bytes();
  if (row.header.kind != RecordKind::kLink) return;
  set(key_of(Table::kPackLinks, row.location.pack, last_field_of<uint64_t>(key)),
      sign > 0 ? std::optional<std::string>("") : std::nullopt);
  summary().links += sign;
  summary().link_bytes += sign * row.header.record_bytes();
}

Status Transaction::sync_log(PackLog& log, uint64_t epoch) {
  const PackId first = summary().position.pack;
  ASSIGN(summary().position, log.sync(epoch));
  for (const PackLog::PackInfo& pack : log.packs(first)) {
    if (!index_.known_pack(pack.id)) set_pack(pack.id, PackRow());
  }
  return {};
}

void Transaction::set(std::string key, std::optional<std::string> value) {
  changes_.rows.emplace_back(std::move(key), std::move(value));
}

void Transaction::count(const Share& share, int64_t sign) {
  if (share.size == 0) return;
  changes_.live_growth[share.pack] += sign * block_record_bytes(share.size);
  const auto blocks = static_cast<uint64_t>(sign);
  const Amount amount{blocks, blocks * share.size};
  summary().block_rows += blocks;
  switch (share.state) {
    case Share::State::kLive:
      summary().live.add(amount);
      summary().references += blocks * share.references;
      return;
    case Share::State::kHeld:
      summary().held.add(amount);
      return;
    case Share::State::kCheckpoint:
      summary().checkpoint_bytes += amount.bytes;
      return;
    case Share::State::kSalvaged:
      summary().salvaged_blocks += blocks;
      return;
    case Share::State::kWrittenOff:
      return;
  }
}

Status Transaction::commit(Durability durability) {
  changes_.rows.reserve(changed_rows() + streams_.size() + 8);
  for (const auto& [address, slot] : blocks_) {
    count(slot.before, -1);
    count(share_of(slot.row), 1);
    if (slot.row.size() > 0 || remember_freed_) {
      set(key_of(Table::kBlocks, address), slot.row.encode());
    } else if (slot.before.size > 0) {
      set(key_of(Table::kBlocks, address), std::nullopt);
    }
  }
  for (const auto& [id, row] : streams_) set(id.key(), row.encode());
  blocks_.clear();
  streams_.clear();
  facts_.clear();
  return index_.write(std::exchange(changes_, {{}, {}, summary()}), durability);
}

}  // namespace safius::storaged
