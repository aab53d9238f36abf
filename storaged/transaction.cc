#include "storaged/transaction.h"

#include <algorithm>

namespace safius::storaged {

Transaction::Transaction(Index& index, bool remember_freed)
    : index_(index), remember_freed_(remember_freed) {
  changes_.summary = index.summary();
}

Transaction::Share Transaction::share_of(const BlockRow& row) {
  return {row.location.pack, row.size(), row.entry.total_count()};
}

Result<BlockRow*> Transaction::block(const Address& address) {
  if (const auto slot = blocks_.find(address); slot != blocks_.end()) return &slot->second.row;
  ASSIGN(auto row, index_.find<BlockRow>(key_of(Table::kBlocks, address)));
  Slot& slot = blocks_[address];
  if (row) slot.row = std::move(*row);
  slot.before = share_of(slot.row);
  return &slot.row;
}

Status Transaction::apply(const Request& request, std::span<const Location> stored) {
  std::vector<std::pair<BlockRow*, BlockRow>> undo;
  undo.reserve(request.operations.size());
  blocks_.reserve(blocks_.size() + request.operations.size());
  ignored_frees_ = 0;
  const auto apply_one = [&](const Operation& operation) -> Status {
    std::optional<Access> access;
    if (operation.kind == OperationKind::kFree) {
      ASSIGN(access, access_where_moved(operation.block.inode, request.user));
    }
    if (access && *access < Access::kWrite) {
      ++ignored_frees_;
      return {};
    }
    ASSIGN(BlockRow* const row, block(operation.block.address));
    undo.emplace_back(row, *row);
    TRY(row->entry.apply(operation, request.user, access));
    // The references of a salvaged block are unknown, so the next operation on it decides.
    row->salvaged_size = 0;
    if (operation.kind == OperationKind::kFree) return {};
    if (stored.empty()) return fail(Errc::kInvalid, "a link lacks the place of a stored block");
    // The new copy has just been checked; an old one may have decayed.
    row->location = stored.front();
    stored = stored.subspan(1);
    return {};
  };
  for (const Operation& operation : request.operations) {
    if (Status applied = apply_one(operation); !applied) {
      for (; !undo.empty(); undo.pop_back()) *undo.back().first = std::move(undo.back().second);
      return applied;
    }
  }
  return {};
}

Result<std::string_view> Transaction::rule_row(const std::string& key) {
  if (const auto row = rule_rows_.find(key); row != rule_rows_.end()) return row->second;
  ASSIGN(auto value, index_.get(key));
  return rule_rows_[key] = std::move(value).value_or("");
}

Result<std::optional<Access>> Transaction::access_where_moved(InodeNumber inode, UserId user) {
  ASSIGN(const std::string_view moved_to, rule_row(key_of(Table::kMoves, inode)));
  if (moved_to.empty()) return std::nullopt;
  const RuleEdit entry = RuleEdit::set_access(ByteReader(moved_to).get<FilegroupId>(), user, {});
  ASSIGN(const std::string_view access, rule_row(key_of(Table::kEntries) + entry.key));
  return access.empty() ? Access::kNone : ByteReader(access).get<Access>();
}

Result<StreamRow> Transaction::stream(const StreamId& id) {
  if (const auto row = streams_.find(id); row != streams_.end()) return row->second;
  ASSIGN(auto row, index_.find<StreamRow>(id.key()));
  return std::move(row).value_or(StreamRow());
}

void Transaction::set_last_batch(const Request& request, const Receipt& receipt) {
  streams_[{request.user, request.nonce}] = {request.next_count(),
                                             std::string(receipt.subject.bytes()),
                                             std::string(receipt.grant.bytes())};
}

void Transaction::set_rule(const RuleChange& change, const Receipt& receipt) {
  ByteWriter writer(receipt.encoded_bytes());
  receipt.write_to(writer);
  set(key_of(Table::kRules, change.incarnation), writer.take());
  const auto keep = [&](const std::string& key, const std::string& value) {
    rule_rows_[key] = value;
    set(key, value.empty() ? std::nullopt : std::optional(value));
  };
  for (const RuleEdit& edit : change.edits) keep(key_of(Table::kEntries) + edit.key, edit.value);
  for (const InodeMove& move : change.moves) {
    keep(key_of(Table::kMoves, move.inode), ByteWriter().put(move.filegroup).take());
  }
}

void Transaction::place_link(uint64_t sequence, const LinkRow& row) {
  set(key_of(Table::kLinks, sequence), row.encode());
  set(key_of(Table::kPackLinks, row.location.pack, sequence), "");
  changes_.live_growth[row.location.pack] += row.header.record_bytes();
}

void Transaction::add_link(const Link& link, const RecordHeader& header, Location at) {
  summary().sequence = link.sequence;
  summary().head_grant = link.receipt.grant.bytes();
  summary().head_digest = link.receipt.grant.digest();
  place_link(link.sequence, {at, header, summary().head_grant});
}

void Transaction::move_link(uint64_t sequence, LinkRow row, Location to) {
  set(key_of(Table::kPackLinks, row.location.pack, sequence), std::nullopt);
  changes_.live_growth[row.location.pack] -= row.header.record_bytes();
  row.location = to;
  place_link(sequence, row);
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
  if (share.references == 0) {
    summary().salvaged_blocks += sign;
    return;
  }
  summary().blocks += sign;
  summary().block_bytes += sign * share.size;
  summary().references += sign * share.references;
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
  rule_rows_.clear();
  return index_.write(std::exchange(changes_, {{}, {}, summary()}), durability);
}

}  // namespace safius::storaged
