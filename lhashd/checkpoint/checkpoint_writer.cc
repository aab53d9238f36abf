#include "lhashd/checkpoint/checkpoint_writer.h"

#include <algorithm>

#include "common/log.h"
#include "lhashd/checkpoint/rows.h"
#include "lhashd/notary/pruning.h"
#include "lhashd/roster.h"

namespace safius::lhashd {
namespace {

Result<Holds> sealed_holds(Notary& notary) {
  LedgerDraft sealed = notary.ledger->draft();
  return read_holds(sealed);
}

// The lowest hold that `now` lacks, of those that `before` had or that were opened since.
std::optional<uint32_t> lowest_released(const Holds& before, const Holds& now) {
  const auto is_active = [&](uint32_t hold) {
    return std::binary_search(now.active.begin(), now.active.end(), hold);
  };
  for (const uint32_t hold : before.active) {
    if (!is_active(hold)) return hold;
  }
  for (uint32_t hold = before.opened; hold < now.opened;) {
    if (!is_active(++hold)) return hold;
  }
  return std::nullopt;
}

Result<uint64_t> count_commits(JournalCut& rows) {
  const std::string table = key_of(Table::kProgress);
  uint64_t commits = 0;
  TRY(rows.scan(table, [&](std::string_view key, std::string_view value) -> Result<bool> {
    if (!key.starts_with(table)) return false;
    ASSIGN(const auto progress, decode_row<ProgressRow>(key, value));
    commits += progress.last_txid;
    return true;
  }));
  return commits;
}

Status mark_all_pages(SealedLedger& ledger, Batch& batch) {
  return ledger.scan({}, [&](const Digest& path, std::string_view row) -> Result<bool> {
    ASSIGN(const LedgerEntry entry, LedgerEntry::decode(row));
    for (const Reference& reference : entry.references()) {
      if (reference.filegroup != kCheckpointFilegroup) continue;
      mark_garbage(batch, {Address{path.bytes}, entry.size()});
    }
    return true;
  });
}

}  // namespace

void CheckpointWriter::State::write_to(ByteWriter& writer) const {
  root.write_to(writer.put(opened).put(closed));
  swept.write_to(writer.put(stream));
  writer.put(last_finding).put(static_cast<uint8_t>(is_finished));
}

// Without the list of swept holds, the next sweep looks at every held block.
CheckpointWriter::State CheckpointWriter::State::read_from(ByteReader& reader) {
  return {reader.get<uint32_t>(),
          reader.get<uint32_t>(),
          CheckpointRoot::read_from(reader),
          reader.get<Nonce>(),
          Holds::read_from(reader).value_or(Holds()),
          reader.get<uint64_t>(),
          reader.get<uint8_t>() != 0};
}

Status CheckpointWriter::load() {
  ASSIGN(auto state, find_row<State>(journal_, key_of(CheckpointTable::kState)));
  ASSIGN(const auto ordered, journal_.get(key_of(Table::kLastOrder)));
  must_inherit_ = !state && ordered;
  if (state) state_ = std::move(*state);
  last_seconds_ = state_.root.seconds;
  return {};
}

Status CheckpointWriter::save(Batch& batch) {
  batch.put(key_of(CheckpointTable::kState), encode_row(state_));
  return journal_.write(batch);
}

Status CheckpointWriter::save() {
  Batch batch;
  return save(batch);
}

// For a journal that was rebuilt from a checkpoint, whose hold keeps the old pages meanwhile.
Status CheckpointWriter::inherit() {
  if (!must_inherit_) return {};
  Notary& notary = *core_.notary;
  TRY(prune(notary));
  ASSIGN(const Holds holds, sealed_holds(notary));
  ASSIGN(const std::string box, notary.ledger->draft().fact(fact_key(Fact::kCheckpoint)));
  if (!box.empty()) {
    ASSIGN(state_.root, CheckpointRoot::unbox(core_.config.site, core_.self.identity, box));
  }
  for (const auto& [name, row] : snapshots_.all()) {
    if (std::binary_search(holds.active.begin(), holds.active.end(), row.root.hold)) continue;
    TRY(snapshots_.erase(name));
  }
  state_.opened = state_.closed = holds.opened;
  Batch batch;
  TRY(mark_all_pages(*notary.ledger, batch));
  TRY(save(batch));
  must_inherit_ = false;
  return {};
}

Status CheckpointWriter::discard_pages() {
  TRY(inherit());
  tree_.reset();
  stream_.reset();
  ASSIGN(PageTree tree, PageTree::load(journal_));
  Batch batch;
  tree.discard(0, batch);
  state_.is_finished = false;
  return save(batch);
}

// Later checkpoints would go on pointing at a lost page for as long as its rows stay the same.
Status CheckpointWriter::discard_if_page_is_lost() {
  bool is_lost = false;
  TRY(core_.notary->findings.scan(state_.last_finding, [&](const Finding& finding) {
    state_.last_finding = finding.number;
    is_lost = is_lost || (finding.state == FindingState::kOpen &&
                          finding.block.filegroup == kCheckpointFilegroup);
    return true;
  }));
  if (!is_lost) return {};
  log::warning("storaged has lost a page of a checkpoint, so the next one stores all pages anew");
  return discard_pages();
}

Result<bool> CheckpointWriter::is_current() {
  if (!state_.is_finished || journal_.need() != TrackedJournal::Need::kNone) return false;
  if (tree_) return true;
  ASSIGN(PageTree tree, PageTree::load(journal_));
  ASSIGN(state_.is_finished, tree.matches(*journal_.cut().rows));
  if (state_.is_finished) tree_ = std::move(tree);
  return state_.is_finished;
}

Status CheckpointWriter::publish() {
  std::set<uint32_t> active;
  for (const auto& [name, row] : snapshots_.all()) active.insert(row.root.hold);
  if (state_.opened > state_.closed) active.insert(state_.opened);
  Order order;
  if (state_.root.hold != 0) {
    active.insert(state_.root.hold);
    order.checkpoint = state_.root.box(core_.config.site, core_.self.identity, core_.env.random);
  }
  order.holds = Holds{state_.opened, state_.closed, {active.begin(), active.end()}};
  TRY(core_.notary->order(std::move(order)));
  last_seconds_ = state_.root.seconds;
  return {};
}

Status CheckpointWriter::open_stream() {
  if (!stream_) {
    const auto nonce = core_.env.random.make<Nonce>();
    stream_.emplace(core_, nonce);
    if (state_.stream != Nonce{}) TRY(stream_->fence(state_.stream));
    state_.stream = nonce;
    TRY(save());
  }
  return stream_->open();
}

// The hold closes only after the pages are stored, so that it keeps them too.
Status CheckpointWriter::store_cut(std::string_view snapshot_name) {
  TRY(open_stream());
  CheckpointRoot root{.hold = state_.opened, .seconds = now_seconds(core_.env.clock)};
  root.sequence = core_.evidence.latest().sequence;
  TrackedJournal::Cut cut = journal_.cut();
  if (!tree_) {
    ASSIGN(tree_, PageTree::load(journal_));
    cut.changed.reset();
  }
  ASSIGN(root.commits, count_commits(*cut.rows));
  Batch batch;
  TRY(tree_->update(cut, *stream_, batch, root));
  state_.root = root;
  state_.closed = state_.opened;
  TRY(save(batch));
  return snapshot_name.empty() ? Status() : snapshots_.add(snapshot_name, root);
}

Result<uint64_t> CheckpointWriter::run_steps(std::string_view snapshot_name) {
  TRY(inherit());
  TRY(discard_if_page_is_lost());
  TRY(snapshots_.forget_filegroups());
  state_.closed = state_.opened++;
  state_.is_finished = false;
  TRY(save());
  TRY(publish());
  if (!snapshot_name.empty()) snapshots_.expect(state_.opened);
  if (const Status stored = store_cut(snapshot_name); !stored) {
    // Left open, the hold would keep all that is freed until the next try.
    state_.closed = state_.opened;
    if (stored.error().code == Errc::kNoSpace && save()) (void)publish();
    return Failure(stored.error());
  }
  TRY(publish());
  ASSIGN(const uint64_t freed, stream_->free_garbage());
  state_.is_finished = true;
  TRY(save());
  return freed;
}

Result<uint64_t> CheckpointWriter::take(std::string_view snapshot_name) {
  TRY(journal_.writable());
  Result<uint64_t> freed = run_steps(snapshot_name);
  snapshots_.expect(0);
  if (!freed) {
    tree_.reset();
    stream_.reset();
  }
  return freed;
}

Status CheckpointWriter::drop_released() {
  if (must_inherit_) return {};
  Notary& notary = *core_.notary;
  ASSIGN(Holds holds, sealed_holds(notary));
  const std::optional<uint32_t> released = lowest_released(state_.swept, holds);
  if (!released) return {};
  Order order;
  const auto drop = [&](const Address& address, uint32_t born, uint32_t died) -> Result<bool> {
    if (holds.cover(born, died)) return true;
    order.adjustments.push_back({AdjustmentKind::kDrop, address});
    if (order.adjustments.size() == kMaxAdjustments) TRY(notary.order(std::exchange(order, {})));
    return true;
  };
  TRY(notary.ledger->scan_held(*released, drop));
  if (!order.adjustments.empty()) TRY(notary.order(std::move(order)));
  state_.swept = std::move(holds);
  return save();
}

}  // namespace safius::lhashd
