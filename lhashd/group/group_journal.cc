#include "lhashd/group/group_journal.h"

#include "common/log.h"

namespace safius::lhashd {
namespace {

// Small commits pass between the pieces of a long item.
constexpr size_t kPieceBytes = kMostEntryBytes / 2;
constexpr size_t kPieceOverheadBytes = 8;
constexpr Duration kPauseAfterFailure = std::chrono::milliseconds(50);

ItemKind kind_of(Annex annex) {
  switch (annex) {
    case Annex::kSeal:
      return ItemKind::kSeal;
    case Annex::kProof:
      return ItemKind::kProof;
    default:
      return ItemKind::kRestart;
  }
}

}  // namespace

Result<std::unique_ptr<GroupJournal>> GroupJournal::open(const Parts& parts) {
  auto journal = std::make_unique<GroupJournal>(parts);
  TRY(journal->append({ItemKind::kNewTerm}));
  return journal;
}

Status GroupJournal::write(const Batch& batch) {
  const std::string bytes = encode_batch(batch);
  if (bytes.size() <= kPieceBytes) return append({.bytes = bytes});
  const std::lock_guard lock(one_long_item_);
  return append_item(ItemKind::kBatch, bytes);
}

Status GroupJournal::write_beside(Annex annex, const std::function<std::string()>& encode,
                                  const std::function<Status()>& keep) {
  const std::string bytes = annex == Annex::kRestart ? parts_.settings.address : encode();
  const std::lock_guard lock(one_long_item_);
  TRY(append_item(kind_of(annex), bytes));
  if (const Status kept = keep(); !kept) {
    give_up(kept.error());
    return writable();
  }
  parts_.replica.annex_is_kept();
  return {};
}

Status GroupJournal::append_item(ItemKind kind, std::string_view bytes) {
  if (bytes.size() > kMostItemBytes) {
    return fail(Errc::kLimit, "a group's log takes at most {} bytes at once", kMostItemBytes);
  }
  size_t done = 0;
  do {
    const std::string_view piece = bytes.substr(done, kPieceBytes);
    TRY(append({kind, done == 0, done + piece.size() == bytes.size(), piece}));
    done += piece.size();
  } while (done < bytes.size());
  return {};
}

// Whoever finds nobody at work appends for all who wait.
Status GroupJournal::append(const Piece& piece) {
  std::unique_lock lock(mutex_);
  TRY(writable());
  waiting_.push_back(piece);
  const uint64_t own = ++submitted_;
  while (true) {
    appended_.wait(lock, [&] { return durable_ >= own || !is_appending_; });
    if (durable_ >= own) return {};
    // After the term, nobody looks at the pieces of those who have left.
    TRY(writable());
    std::vector<Piece> pieces;
    for (size_t bytes = 0; !waiting_.empty(); waiting_.pop_front()) {
      bytes += waiting_.front().bytes.size() + kPieceOverheadBytes;
      if (bytes > kMostEntryBytes) break;
      pieces.push_back(waiting_.front());
    }
    is_appending_ = true;
    lock.unlock();
    const Status appended = append_entry(pieces);
    if (!appended) give_up(appended.error());
    lock.lock();
    is_appending_ = false;
    if (appended) durable_ += pieces.size();
    appended_.notify_all();
  }
}

Status GroupJournal::append_entry(std::span<const Piece> pieces) {
  const Place start = parts_.replica.place();
  const Entry entry = parts_.format.seal(start, pieces, parts_.env.random);
  const Instant deadline = parts_.env.clock.now() + 4 * parts_.settings.takeover_time;
  while (true) {
    TRY(writable());
    const Result<bool> is_in_log = parts_.board.append(parts_.leadership.term(), start, entry);
    if (is_in_log && *is_in_log) return parts_.replica.lead(pieces, entry.end);
    if (is_in_log) return fail(Errc::kUnavailable, "another member has taken over");
    // Beats may get through where entries do not.
    if (is_in_log.error().code == Errc::kInterrupted || parts_.env.clock.now() > deadline) {
      return Failure(is_in_log.error());
    }
    log::debug("trying entry {} again: {}", entry.end.entries, is_in_log.error().message);
    parts_.env.clock.sleep_for(kPauseAfterFailure);
  }
}

}  // namespace safius::lhashd
