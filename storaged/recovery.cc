#include "storaged/recovery.h"

#include <algorithm>
#include <set>

#include "common/log.h"
#include "storaged/base.h"

namespace safius::storaged {
namespace {

constexpr size_t kRowsPerWrite = 8192;
// What was granted stands, even if the links that made it legal are lost.
const LedgerScope kAsGranted{.is_lenient = true};

class Recovery {
 public:
  Recovery(const RecoveryInput& input, Index& index, bool rebuilding)
      : input_(input),
        config_(input.config),
        index_(index),
        rebuilding_(rebuilding),
        transaction_(index, rebuilding),
        reader_(input.reader.tolerant([this](PackId pack) { note_unreadable(pack); })),
        head_(input.head) {}

  Result<Doubt> run() {
    const Location from = summary().position;
    TRY(drop_candidates_after(0));  // of a recovery that was itself cut short
    TRY(find_links());
    if (!rebuilding_ && mark_.compactions > summary().compactions) {
      return fail(Errc::kCorrupt, "the index is older than the last compaction");
    }
    if (!rebuilding_ && bases_.outdate(summary().base)) {
      return fail(Errc::kCorrupt, "the index is older than the base");
    }
    if (rebuilding_) TRY(start_from(bases_.choose()));
    TRY(apply_links());
    Doubt doubt = judge_head();
    if (rebuilding_) {
      summary().salvaged_at = summary().sequence;
      TRY(find_blocks());
      TRY(forget_freed_blocks());
    }
    record_packs(from);
    summary().complete = true;
    summary().compactions = std::max(summary().compactions, mark_.compactions);
    // In doubt, the next start must read the same part of the log again.
    if (!doubt) summary().position = std::max(from, Location{input_.next_pack, 0});
    TRY(transaction_.commit(Durability::kSynced));
    return doubt;
  }

 private:
  Summary& summary() { return transaction_.summary(); }

  void note_unreadable(PackId pack) {
    if (!input_.packs.contains(pack)) return;
    unreadable_since_mark_ = true;
    if (unreadable_.insert(pack).second) {
      log::error("pack {} cannot be read in full; it is kept, and tried again at each start", pack);
    }
  }

  Doubt judge_head() {
    const uint64_t sequence = summary().sequence;
    if (sequence < head_.sequence) {
      return fail(Errc::kReadOnly,
                  "storaged has lost grant {}, which the next must follow; put "
                  "back the pack that holds it and restart",
                  head_.sequence)
          .value();
    }
    const bool open_ended = unreadable_end_ || torn_ || mark_.appended > sequence;
    if (input_.head_is_last || unreadable_.empty() || !open_ended) return std::nullopt;
    return fail(Errc::kReadOnly,
                "storaged cannot read pack {}, which may hold grants after {}; "
                "replace it with a copy of all that can be read and restart",
                *unreadable_.rbegin(), sequence)
        .value();
  }

  void record_packs(Location from) {
    for (const auto& [id, bytes] : input_.packs) {
      const std::optional<PackRow> known = index_.known_pack(id);
      if (!known && Location{id, 0} < from) continue;
      if (id < from.pack && !unreadable_.contains(id)) continue;
      PackRow row = known.value_or(PackRow());
      row.scanned_bytes = std::min(row.scanned_bytes, bytes);
      row.unreadable = row.unreadable || unreadable_.contains(id);
      transaction_.set_pack(id, row);
    }
    // One that is gone with nothing live in it can only come back to make good a loss.
    const LiveBytes live = index_.live_bytes();
    for (const auto& [id, row] : index_.known_packs()) {
      if (!input_.packs.contains(id) && !live.contains(id)) transaction_.set_pack(id, std::nullopt);
    }
  }

  Status write_if_large() {
    if (transaction_.changed_rows() < kRowsPerWrite) return {};
    return transaction_.commit(Durability::kLazy);
  }

  // Links go through the index, which sorts them in bounded memory: compaction has reordered them.
  Status find_links() {
    const Location from = summary().position;
    for (auto pack = input_.packs.lower_bound(from.pack); pack != input_.packs.end(); ++pack) {
      const auto [id, bytes] = *pack;
      TRY(reader_.check_owner(id));
      // A killed process leaves writes that can be read now, and still be lost later.
      if (Status settled = input_.store.settle(id); !settled) {
        if (settled.error().code != Errc::kNotFound) return settled;
      }
      ASSIGN(const uint64_t skipped, reader_.scan(std::max(from, Location{id, 0}), bytes,
                                                  [&](const RecordHeader& header, Location at) {
                                                    return note_record(header, at);
                                                  }));
      if (skipped > 0) log::warning("pack {} has {} torn or damaged bytes", id, skipped);
    }
    unreadable_end_ = unreadable_since_mark_;
    return transaction_.commit(Durability::kLazy);
  }

  Status note_record(const RecordHeader& header, Location at) {
    mark_.stopped = false;
    if (header.kind == RecordKind::kBlock) return {};
    ASSIGN(const auto body, reader_.checked_body(header, at));
    if (!body) return {};
    if (header.kind == RecordKind::kMark) return note_mark(Mark::decode(body->view()));
    const auto sequence = ByteReader(body->view()).get<uint64_t>();
    if (header.kind == RecordKind::kBasePart) {
      if (sequence <= input_.last_sequence) bases_.note_part(body->view(), header, at);
      return {};
    }
    if (sequence <= summary().sequence || sequence > input_.last_sequence) return {};
    last_candidate_ = std::max(last_candidate_, sequence);
    transaction_.set(key_of(Table::kCandidates, sequence), RecordRow{at, header}.encode());
    return write_if_large();
  }

  Status note_mark(Mark mark) {
    mark_ = std::move(mark);
    unreadable_since_mark_ = false;
    if (mark_.durable <= input_.last_sequence) {
      const Head marked{mark_.durable, mark_.head_grant};
      head_.raise_to(marked);
      bases_.note_mark(mark_);
      if (rebuilding_) keep_grant(marked);
    }
    if (last_candidate_ > mark_.appended) TRY(drop_candidates_after(mark_.appended));
    return write_if_large();
  }

  // Clients cite grants. If the link turns up, its row replaces this one.
  void keep_grant(const Head& head) {
    if (head.grant.empty()) return;
    transaction_.set(key_of(Table::kLinks, head.sequence), RecordRow{{}, {}, head.grant}.encode());
  }

  Status drop_candidates_after(uint64_t sequence) {
    last_candidate_ = sequence;
    if (transaction_.changed_rows() > 0) TRY(transaction_.commit(Durability::kLazy));
    const auto drop = [&](std::string_view key, std::string_view) {
      transaction_.set(std::string(key), std::nullopt);
      return write_if_large();
    };
    return index_.scan(key_of(Table::kCandidates), drop, key_of(Table::kCandidates, sequence + 1));
  }

  Status start_from(const Base& base) {
    if (base.sequence == 0) return {};
    // The marks have left grants of links that the base stands in for.
    TRY(index_.scan(key_of(Table::kLinks), [&](std::string_view key, std::string_view) {
      if (last_field_of<uint64_t>(key) <= base.sequence)
        transaction_.set(std::string(key), std::nullopt);
      return write_if_large();
    }));
    ASSIGN(const bool whole, load_base(config_.keys(), reader_, base, transaction_,
                                       [&] { return write_if_large(); }));
    summary().sequence = base.sequence;
    head_.raise_to({base.sequence, base.end ? base.end->grant : ""});
    if (head_.sequence == base.sequence && !head_.grant.empty()) TRY(adopt_head());
    if (whole) {
      first_unsettled_ = base.end->first_unsettled;
      return {};
    }
    log::error("the base at grant {} is damaged; every block in the packs is kept", base.sequence);
    summary().lost_through = base.sequence;
    summary().lacks_base = true;
    return {};
  }

  bool links_lost() { return summary().lost_through != 0; }

  Status apply_links() {
    const auto apply = [&](std::string_view key, std::string_view value) -> Status {
      transaction_.set(std::string(key), std::nullopt);
      const auto sequence = last_field_of<uint64_t>(key);
      ASSIGN(const RecordRow row, RecordRow::decode(value));
      if (!torn_ && sequence > summary().base) {
        if (sequence > head_.sequence) TRY(reach_head());
        ASSIGN(const bool applied, apply_link(row));
        torn_ = !applied && sequence > head_.sequence;
        if (torn_)
          log::info("link {} is not whole, and nothing says that it was granted", sequence);
      }
      return write_if_large();
    };
    TRY(index_.scan(key_of(Table::kCandidates), apply));
    return reach_head();
  }

  // The number of a lost link stays taken, and the next link follows its grant.
  Status reach_head() {
    if (head_.sequence <= summary().sequence) return {};
    TRY(note_loss_up_to(head_.sequence));
    if (head_.grant.empty()) return {};
    keep_grant(head_);
    return adopt_head();
  }

  Status adopt_head() {
    ASSIGN(const Signed grant, Signed::parse(head_.grant));
    summary().sequence = head_.sequence;
    summary().head_grant = head_.grant;
    summary().head_digest = grant.digest();
    return {};
  }

  Status note_loss_up_to(uint64_t sequence) {
    const uint64_t first = summary().sequence + 1;
    if (sequence < first) return {};
    if (!rebuilding_) return fail(Errc::kCorrupt, "link {} is not in the index or the log", first);
    log::error("links {} to {} of the chain are lost; every block in the packs is kept", first,
               sequence);
    summary().lost_through = sequence;
    return {};
  }

  Result<bool> apply_link(const RecordRow& row) {
    ASSIGN(const auto body, reader_.checked_body(row.header, row.location));
    if (!body) return false;
    ASSIGN(const Link link, Link::decode(body->view()));
    ASSIGN(const Grant grant, link.receipt.verify(config_.site, config_.identity.public_key()));
    const Result<Subject> subject =
        verify_subject(config_.site, config_.lhashd_key, link.receipt.subject);
    if (!subject) return fail(subject.error(), "the chain does not match lhashd-key");
    const auto* const request = std::get_if<Request>(&*subject);
    if (link.sequence > head_.sequence) {
      if (grant.previous != summary().head_digest) return false;
      ASSIGN(const bool whole, request ? blocks_are_whole(*request, link) : true);
      if (!whole) return false;
    }
    TRY(note_loss_up_to(link.sequence - 1));
    TRY(request ? transaction_.apply(*request, link.stored, kAsGranted)
                : transaction_.apply(*subject, kAsGranted));
    transaction_.keep(*subject, link.sequence, link.receipt);
    transaction_.add_link(link, row.header, row.location);
    return true;
  }

  Result<bool> blocks_are_whole(const Request& request, const Link& link) const {
    size_t next = 0;
    for (const auto& [kind, block] : request.operations) {
      if (kind != OperationKind::kStore) continue;
      if (next == link.stored.size()) return false;
      ASSIGN(const bool whole,
             reader_.holds_block(config_.site, link.stored[next++], block.address, block.size));
      if (!whole) return false;
    }
    return true;
  }

  // A link says where its blocks first were. Compaction may have moved them since.
  Status find_blocks() {
    TRY(transaction_.commit(Durability::kLazy));
    const auto visit = [&](const RecordHeader& header, Location at) -> Status {
      if (header.kind == RecordKind::kBlock) TRY(note_block(header, at));
      return write_if_large();
    };
    for (const auto& [id, bytes] : input_.packs) TRY(reader_.scan({id, 0}, bytes, visit));
    TRY(transaction_.commit(Durability::kLazy));
    if (summary().salvaged_blocks > 0) {
      log::warning("keeping {} blocks that a lost link may have stored", summary().salvaged_blocks);
    }
    return {};
  }

  Status note_block(const RecordHeader& header, Location at) {
    ASSIGN(const auto known, index_.find<BlockRow>(key_of(Table::kBlocks, header.name)));
    if (known && known->size() > 0 && known->location == at &&
        !transaction_.has_touched(header.name))
      return {};
    ASSIGN(BlockRow* const row, transaction_.block(header.name));
    if (row->size() == 0) {
      // Without a clean stop, the log may have lost its last links and left no sign of it.
      const bool may_be_granted = !known && !mark_.stopped && at.pack >= first_unsettled_;
      if (links_lost() || may_be_granted) *row = {at, {}, header.size};
      return {};
    }
    // The later of two copies wins, unless it is torn.
    if (input_.packs.contains(row->location.pack)) {
      ASSIGN(const bool sound, reader_.holds_block(config_.site, at, header.name, header.size));
      if (!sound) return {};
    }
    row->location = at;
    return {};
  }

  Status forget_freed_blocks() {
    return index_.scan(key_of(Table::kBlocks), [&](std::string_view key, auto value) -> Status {
      ASSIGN(const BlockRow row, BlockRow::decode(value));
      if (row.size() == 0) transaction_.set(std::string(key), std::nullopt);
      return write_if_large();
    });
  }

  const RecoveryInput& input_;
  const Config& config_;
  Index& index_;
  const bool rebuilding_;
  Transaction transaction_;
  const PackReader reader_;
  Head head_;
  Mark mark_;  // the last one so far
  uint64_t last_candidate_ = 0;
  BaseFinder bases_;
  PackId first_unsettled_ = 0;
  bool torn_ = false;  // a link past the head was given up
  std::set<PackId> unreadable_;
  bool unreadable_since_mark_ = false;
  bool unreadable_end_ = false;  // of the log, after its last mark that could be read
};

}  // namespace

Result<Doubt> replay(const RecoveryInput& input, Index& index) {
  return Recovery(input, index, false).run();
}

Result<Doubt> rebuild(const RecoveryInput& input, Index& index) {
  return Recovery(input, index, true).run();
}

Status check_packs_are_known(const RecoveryInput& input, const Index& index) {
  for (const auto& [id, bytes] : input.packs) {
    const std::optional<PackRow> row = index.known_pack(id);
    if (!row || bytes > row->scanned_bytes) return fail(Errc::kCorrupt, "pack {} is back", id);
    if (!row->unreadable) continue;
    ASSIGN(const bool readable, input.reader.is_readable(id, bytes));
    if (readable) return fail(Errc::kCorrupt, "pack {} can be read again", id);
    log::warning("pack {} still cannot be read in full, and is kept", id);
  }
  return {};
}

}  // namespace safius::storaged
