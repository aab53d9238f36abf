#include "lhashd/recovery/restart_plan.h"

#include "common/limits.h"
#include "common/os/tree_removal.h"
#include "common/statements/mark.h"
#include "common/wire/ledger.pb.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/rows.h"
#include "lhashd/filegroups.h"
#include "lhashd/notary/chain.h"
#include "lhashd/recovery/rows.h"
#include "lhashd/repair/repair_rows.h"

namespace safius::lhashd {
namespace {

constexpr std::string_view kPlanHeadKey = "H";  // the other notes are rows of Table::kInodes
// Past every order that lhashd may have signed and forgotten.
constexpr uint64_t kOrderGap = uint64_t{1} << 32;
// Each try that is cut short uses up an era. storaged cannot claim more of them than this.
constexpr uint64_t kMostErasSkipped = 1024;
// As a stream's next count, it makes every request a replay.
constexpr uint64_t kEndedStream = UINT64_MAX;

template <Scalar T>
std::string value_bytes(T value) {
  return ByteWriter().put(value).take();
}

Status take_all_references(LedgerEntry& entry, const Address& address, const Reference& reference,
                           const Holds& holds) {
  const BlockRef block{address, entry.size(), reference.inode, reference.filegroup};
  for (uint32_t left = reference.count; left > 0; --left) {
    TRY(entry.apply({OperationKind::kFree, block}, reference.charged, {}, holds));
  }
  return {};
}

void add_to_sums(const LedgerEntry& entry, LedgerTotals& totals, std::map<UserId, Amount>& usage) {
  if (entry.empty()) return;
  const Amount amount{1, entry.size()};
  if (entry.is_written_off()) return totals.written_off.add(amount);
  (entry.is_held() ? totals.held : totals.live).add(amount);
  totals.references += entry.total_count();
  for (const Reference& each : entry.references()) usage[each.charged].add(amount);
}

}  // namespace

Status scan_rule_changes(Core& core, const std::function<Status(const RuleChange&)>& visit) {
  const ServerKeys keys = server_keys(core);
  const auto verify = [&](std::string_view, std::string_view value) -> Status {
    ASSIGN(const Signed statement, Signed::parse(value));
    ASSIGN(const RuleChange change, RuleChange::verify(keys.site, keys.lhashd, statement));
    return visit(change);
  };
  return scan_rows(core.journal, key_of(Table::kRuleChanges), verify);
}

Status BulkWriter::set(std::string_view key, std::optional<std::string_view> value) {
  batch.edits.push_back({std::string(key), std::optional<std::string>(value)});
  bytes_ += sizeof(Batch::Edit) + key.size() + value.value_or("").size();
  return bytes_ < 4 * kMiB ? Status() : finish();
}

Status BulkWriter::erase_all(const std::string& prefix) {
  return scan_rows(journal_, prefix,
                   [&](std::string_view key, std::string_view) { return set(key, std::nullopt); });
}

Status BulkWriter::finish() {
  bytes_ = 0;
  return journal_.write(std::exchange(batch, {}));
}

void RestartPlan::Head::write_to(ByteWriter& writer) const {
  writer.put(last_sequence).put(last_order).put(rules).put(inodes);
  writer.put_sized(report).put_sized(grant);
}

RestartPlan::Head RestartPlan::Head::read_from(ByteReader& reader) {
  return {reader.get<uint64_t>(), reader.get<uint64_t>(),          reader.get<uint64_t>(),
          reader.get<uint64_t>(), std::string(reader.get_sized()), std::string(reader.get_sized())};
}

Result<std::unique_ptr<RestartPlan>> RestartPlan::open(Core& core, StoreReader& store) {
  auto plan = std::make_unique<RestartPlan>(core, store);
  // Files that do not open were being made or removed.
  if (const Status opened = plan->open_files(); opened && plan->head_) {
    if (!plan->head_->grant.empty()) return plan;
    ASSIGN(const Position head, store.head());
    if (head.sequence > plan->head_->last_sequence &&
        head.sequence == start_of_era(era_of(head.sequence))) {
      return plan;
    }
  } else if (!opened && opened.error().code != Errc::kCorrupt) {
    return Failure(opened.error());
  }
  plan = std::make_unique<RestartPlan>(core, store);
  TRY(discard(core.env.disk, core.config.state_dir));
  TRY(plan->open_files());
  return plan;
}

Status RestartPlan::discard(Disk& disk, const std::string& state_dir) {
  TRY(remove_tree(disk, state_dir + "/restart/notes"));
  return remove_tree(disk, state_dir + "/restart");
}

std::string RestartPlan::scratch(std::string_view name) const {
  return fmt::format("{}/restart/{}", core_.config.state_dir, name);
}

Status RestartPlan::open_files() {
  Disk& disk = core_.env.disk;
  TRY(disk.make_directories(scratch("notes")));
  ASSIGN(notes_, Database::open(disk, scratch("notes"), true, {}));
  ASSIGN(ledger_, LedgerCopy::open(disk, scratch("rows"), core_.config.site));
  ASSIGN(const auto head, notes_->get(kPlanHeadKey));
  if (!head) return {};
  ASSIGN(head_, decode_row<Head>(kPlanHeadKey, *head));
  return {};
}

Status RestartPlan::save_head() {
  WriteBatch batch;
  batch.put(kPlanHeadKey, encode_row(*head_));
  return notes_->write(batch, Durability::kSynced);
}

Result<std::optional<InodeRow>> RestartPlan::inode(InodeNumber number) {
  const std::string key = key_of(Table::kInodes, number);
  ASSIGN(const auto planned, notes_->get(key));
  if (!planned) return find_row<InodeRow>(core_.journal, key);
  if (planned->empty()) return std::nullopt;
  return decode_row<InodeRow>(key, *planned);
}

Result<bool> RestartPlan::changes(InodeNumber number) {
  ASSIGN(const auto planned, notes_->get(key_of(Table::kInodes, number)));
  return planned && !planned->empty();
}

Status RestartPlan::set_inode(InodeNumber number, const std::optional<InodeRow>& row) {
  WriteBatch batch;
  batch.put(key_of(Table::kInodes, number), row ? encode_row(*row) : "");
  return notes_->write(batch, Durability::kLazy);
}

Status RestartPlan::scan_topless(const FilegroupVisitor& visit) {
  const auto look = [&](std::string_view key, std::string_view value) -> Status {
    ASSIGN(FilegroupRow row, decode_row<FilegroupRow>(key, value));
    if (row.state == TopState::kGone) return {};
    const auto id = last_part_of<FilegroupId>(key);
    ASSIGN(const auto top, inode(row.top));
    ASSIGN(const auto unmoved, core_.journal.get(key_of(Table::kUnmovedTops, row.top)));
    return top && (top->idata.filegroup == id || unmoved) ? Status() : visit(id, std::move(row));
  };
  return scan_rows(core_.journal, key_of(Table::kFilegroups), look);
}

Result<std::vector<std::string>> RestartPlan::lost_filegroups() {
  std::vector<std::string> names;
  TRY(scan_topless([&](FilegroupId, FilegroupRow row) {
    if (row.state == TopState::kLive) names.push_back(std::move(row.name));
    return Status();
  }));
  return names;
}

// Returns how many inodes there will be.
Result<uint64_t> RestartPlan::drop_unreachable_inodes() {
  ASSIGN(const auto ids, last_parts_under<FilegroupId>(core_.journal, key_of(Table::kFilegroups)));
  const std::string table = key_of(Table::kInodes);
  uint64_t count = 0;
  TRY(scan_rows(core_.journal, table, [&](std::string_view key, std::string_view value) -> Status {
    ASSIGN(const auto row, decode_row<InodeRow>(key, value));
    ASSIGN(const auto planned, notes_->get(key));
    if (planned) return {};
    const bool stays = row.orphan_of == MountId{} &&
                       std::binary_search(ids.begin(), ids.end(), row.idata.filegroup);
    count += stays ? 1 : 0;
    return stays ? Status() : set_inode(last_part_of<InodeNumber>(key), std::nullopt);
  }));
  TRY(notes_->scan(table, table, [&](std::string_view, std::string_view value) {
    count += value.empty() ? 0 : 1;
    return true;
  }));
  return count;
}

Status RestartPlan::conform_facts() {
  LedgerCopy& copy = *ledger_;
  TRY(copy.scan_facts([&](Fact kind, const FactRow& fact) {
    const std::string key(fact.key);
    if (is_rule(kind) || kind == Fact::kUsage) copy.rows().set_fact(key, "");
    if (kind == Fact::kStream) copy.rows().set_fact(key, value_bytes(kEndedStream));
    return Status();
  }));
  // A stream that has had no grant has no fact.
  TRY(scan_rows(core_.journal, key_of(Table::kMounts),
                [&](std::string_view key, std::string_view value) -> Status {
                  ASSIGN(const auto mount, decode_row<MountRow>(key, value));
                  copy.rows().set_fact(fact_key(Fact::kStream, mount.user, mount.nonce),
                                       value_bytes(kEndedStream));
                  return copy.make_room();
                }));
  const auto apply = [&](const RuleChange& change) -> Status {
    TRY(apply_to_ledger(copy.rows(), change, {.is_lenient = true}));
    return copy.make_room();
  };
  TRY(scan_rule_changes(core_, apply));
  // A move may have been undone.
  return copy.scan_facts([&](Fact kind, const FactRow& fact) -> Status {
    if (kind != Fact::kMove) return {};
    ASSIGN(const auto row, inode(last_part_of<InodeNumber>(fact.key)));
    if (row) copy.rows().set_fact(std::string(fact.key), value_bytes(row->idata.filegroup));
    return {};
  });
}

Status RestartPlan::conform_entries() {
  LedgerCopy& copy = *ledger_;
  ASSIGN(const Holds holds, read_holds(copy.rows()));
  LedgerTotals totals;
  std::map<UserId, Amount> usage;
  const auto conform = [&](const Address& address, const LedgerEntry& before) -> Status {
    LedgerEntry entry = before;
    for (const Reference& reference : before.references()) {
      if (reference.filegroup == kCheckpointFilegroup) continue;
      ASSIGN(const auto row, inode(reference.inode));
      if (!row) TRY(take_all_references(entry, address, reference, holds));
    }
    add_to_sums(entry, totals, usage);
    if (entry != before) copy.rows().set_entry(address, std::move(entry));
    return {};
  };
  TRY(copy.scan_entries(conform));
  for (const auto& [user, amount] : usage) {
    copy.rows().set_fact(fact_key(Fact::kUsage, user), encode_row(amount));
  }
  copy.rows().set_fact(fact_key(Fact::kTotals), totals == LedgerTotals() ? "" : encode_row(totals));
  return {};
}

Status RestartPlan::settle(uint64_t last_sequence, const std::string& report) {
  ASSIGN(const uint64_t inodes, drop_unreachable_inodes());
  TRY(conform_facts());
  TRY(conform_entries());
  const std::string order_key = fact_key(Fact::kOrderNumber);
  ASSIGN(const auto granted, read_fact<uint64_t>(ledger_->rows(), order_key));
  ASSIGN(const uint64_t numbered, last_order_number(core_.journal));
  const uint64_t last_order = std::max(granted, numbered) + kOrderGap;
  ledger_->rows().set_fact(order_key, value_bytes(last_order));
  TRY(ledger_->save());
  head_ = Head{last_sequence, last_order, core_.rules.incarnation(), inodes, report};
  return save_head();
}

// StorageLine may send a call twice, which offers the same rows again.
Status RestartPlan::offer_rows() {
  ledger::OfferRowsCall call;
  call.set_is_first(true);
  ByteWriter payload;
  const auto send = [&]() -> Status {
    ledger::OfferRowsReply reply;
    TRY(store_.line.call(ledger::OFFER_ROWS, call, reply, std::exchange(payload, {}).take(),
                         kSlowCallTimeout));
    call.set_is_first(false);
    return {};
  };
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    call.set_tree(raw(tree));
    TRY(ledger_->scan(tree, [&](const Digest& path, std::string_view row) {
      payload.put(path).put_sized(row);
      return payload.size() < kMaxStoragePayloadBytes / 2 ? Status() : send();
    }));
    TRY(send());
  }
  return {};
}

// Returns the grant. The new ledger is durable before storaged has its seal.
Result<std::string> RestartPlan::restart_chain() {
  const ServerKeys keys = server_keys(core_);
  TRY(remove_tree(core_.env.disk, scratch("ledger")));
  ASSIGN(const auto sealed, SealedLedger::open(core_.env.disk, scratch("ledger"), keys));
  ASSIGN(const auto hashed, ledger_->fill(*sealed));
  TRY(offer_rows());
  ASSIGN(const Position head, store_.head());
  const uint64_t known_era = era_of(head_->last_sequence);
  const uint64_t era = std::clamp(era_of(head.sequence), known_era, known_era + kMostErasSkipped);
  if (era == era_of(UINT64_MAX)) return fail(Errc::kLimit, "the chain has used up its restarts");
  const Restart restart{start_of_era(era + 1), hashed->roots()};
  const Signed order = Signed::sign(restart.encode(keys.site), core_.self.identity);
  ledger::RestartReply reply;
  TRY(store_.line.call(ledger::RESTART, ledger::RestartCall(), reply, order.bytes(),
                       kSlowCallTimeout));

  ASSIGN(const Signed statement, Signed::parse(reply.grant()));
  ASSIGN(const Grant grant, Receipt{order, statement}.verify(keys.site, keys.storaged));
  ASSIGN(const Signed proposal, Signed::parse(reply.proposal()));
  ASSIGN(const Seal seal, Seal::verify(keys.site, keys.storaged, proposal));
  if (grant.sequence != restart.sequence ||
      seal != Seal{{restart.sequence, statement.digest()}, restart.roots}) {
    return fail(Errc::kCorrupt, "it signed another restart than the one that was ordered");
  }
  ledger::SealCall call;
  call.set_seal(Seal::countersign(proposal, core_.self.identity));
  TRY(sealed->commit(*hashed, call.seal()));
  ledger::SealReply taken;
  TRY(store_.line.call(ledger::SEAL, call, taken, {}, kSlowCallTimeout));
  return reply.grant();
}

Status RestartPlan::edit_journal(const Grant& grant, const Signed& statement) {
  Journal& journal = core_.journal;
  BulkWriter writer(journal);
  Status copied;
  const std::string inodes = key_of(Table::kInodes);
  TRY(notes_->scan(inodes, inodes, [&](std::string_view key, std::string_view value) {
    copied = writer.set(key, value.empty() ? std::nullopt : std::optional(value));
    return copied.has_value();
  }));
  TRY(copied);
  // The Checkpointer erases a filegroup with no inodes, unless a snapshot has it.
  const auto give_up = [&](FilegroupId id) {
    writer.batch.put(key_of(CheckpointTable::kKeptFilegroups, id),
                     encode_row(NumberRow{UINT32_MAX}));
  };
  TRY(scan_rows(journal, key_of(Table::kTopless), [&](std::string_view key, auto value) {
    return decode_row<NumberRow>(key, value).map([&](const NumberRow& id) {
      give_up(FilegroupId{static_cast<uint32_t>(id.value)});
    });
  }));
  TRY(scan_topless([&](FilegroupId id, FilegroupRow row) {
    if (row.kind == lhash::VOLUME) give_up(id);
    writer.batch.erase(key_of(Table::kUnmovedTops, row.top));
    abandon_filegroup(row, writer.batch);
    return writer.set(key_of(Table::kFilegroups, id), encode_row(row));
  }));
  for (const Table table : {Table::kMounts, Table::kProgress, Table::kOrphans, Table::kTopless,
                            Table::kGrants, Table::kGrantSubjects, Table::kSignedCommits}) {
    TRY(writer.erase_all(key_of(table)));
  }
  for (const auto row :
       {RecoveryRow::kLastMark, RecoveryRow::kRunMarks, RecoveryRow::kRolledBack}) {
    TRY(writer.erase_all(key_of(row)));
  }
  TRY(scan_rows(journal, key_of(Table::kCheckpoints), [&](std::string_view key, std::string_view) {
    return is_checkpointed(key) ? Status() : writer.set(key, std::nullopt);
  }));
  const std::string sequence = encode_row(NumberRow{grant.sequence});
  ASSIGN(const auto granted, read_row<NumberRow>(journal, key_of(Table::kGrantedRules)));
  for (uint64_t next = granted.value + 1; next <= head_->rules; ++next) {
    TRY(writer.set(key_of(Table::kRuleSequences, next), sequence));
  }
  ASSIGN(auto totals, read_row<TotalsRow>(journal, key_of(Table::kTotals)));
  totals.retired = {head_->inodes, 0};
  Batch& last = writer.batch;
  last.put(key_of(Table::kTotals), encode_row(totals));
  last.put(excused_mounts_key(), encode_row(NumberRow{raw(totals.last_mount)}));
  last.put(key_of(Table::kGrantedRules), encode_row(NumberRow{head_->rules}));
  last.put(key_of(Table::kLastOrder), encode_row(NumberRow{head_->last_order}));
  last.put(key_of(Table::kSealed), sequence);
  last.put(key_of(Table::kGrants, grant.sequence),
           encode_row(GrantRow{statement.digest(), grant.previous, {}, head_->grant}));
  return writer.finish();
}

Result<uint64_t> RestartPlan::carry_out() {
  if (head_->grant.empty()) {
    Result<std::string> granted = restart_chain();
    if (!granted) return fail(granted.error(), "storaged's chain could not be restarted");
    head_->grant = std::move(*granted);
    TRY(save_head());
  }
  Disk& disk = core_.env.disk;
  const std::string& state = core_.config.state_dir;
  if (disk.exists(scratch("ledger"))) {
    TRY(remove_tree(disk, state + "/ledger"));
    TRY(disk.rename(scratch("ledger"), state + "/ledger"));
  }
  TRY(disk.sync_directory(state));
  ASSIGN(const Signed statement, Signed::parse(head_->grant));
  ASSIGN(const Grant grant, Grant::verify(core_.config.site, core_.config.storaged_key, statement));
  TRY(edit_journal(grant, statement));
  return grant.sequence;
}

}  // namespace safius::lhashd
