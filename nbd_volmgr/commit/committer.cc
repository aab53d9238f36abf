#include "nbd_volmgr/commit/committer.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/metrics/metrics.h"
#include "common/wire/lhash.pb.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/tree/content.h"

namespace safius {
namespace {

// After these, lhashd itself may not know whether the write took effect.
bool is_in_doubt(Errc code) {
  return code == Errc::kIo || code == Errc::kNoSpace || code == Errc::kUnavailable ||
         code == Errc::kCorrupt || code == Errc::kBusy || code == Errc::kInterrupted;
}

constexpr std::string_view kStoresRefused =
    "this user may no longer write to a share or volume that they changed";

}  // namespace

Committer::Committer(const Parts& parts)
    : parts_(parts), worker_(parts.transaction.mutex_, parts.transaction.committer_) {}

void Committer::start(std::function<void(const Inode&)> on_loss) {
  on_loss_ = std::move(on_loss);
  worker_.start([this] { run(); });
}

void Committer::run() {
  while (true) {
    const bool is_due = parts_.transaction.await_due(worker_);
    if (worker_.stopping() || !(is_due ? commit_next() : deposit_receipts())) return;
  }
}

Status Committer::commit_next() {
  const metrics::Timer timer("commit");
  // Any wait for lhashd is best had now, while Updates can still run. Only the check after the
  // close counts.
  TRY(check_keys(parts_.transaction.open_filegroups()));
  ClosedTransaction closed = parts_.transaction.close();
  ASSIGN(const Status committable, check_committable(closed));
  if (!committable) return abandon(closed, committable.error().message);
  const std::vector<InodeChange> changes = seal(closed);
  const uint64_t stores = parts_.stream.stores_submitted();
  parts_.transaction.reopen();

  if (changes.empty()) {
    // Whatever was stored belonged to inodes that came and went within the transaction.
    ASSIGN(const bool are_granted, await_stores(stores));
    if (!are_granted) return abandon_with_next(closed, kStoresRefused);
    TRY(free_stores_before(stores));
    TRY(deposit_receipts());
    settle(closed, false);
    return {};
  }

  const uint64_t txid = parts_.log.with_state([](const LogState& state) { return state.txid; }) + 1;
  record(parts_.log.append(LogRecord::kIntent,
                           LogState::encode_intent({stores, std::move(closed.frees)})));
  ASSIGN(const bool are_granted, await_stores(stores));
  if (!are_granted) return abandon_with_next(closed, kStoresRefused);
  TRY(keep_trying([&] { return parts_.log.sync_intent(); }));

  parts_.table.stage(txid, changes);
  ASSIGN(const Status verdict, send_commit(changes, txid));
  if (!verdict) {
    return abandon_with_next(closed, "lhashd refused the commit: " + verdict.error().message);
  }
  record(parts_.log.append(LogRecord::kCommitted));
  parts_.stream.wake();
  settle(closed, false);
  return {};
}

// Gives the reason if a filegroup cannot be sealed for. A write that began after a barrier came
// after a new connection, so once the transaction is closed this cannot pass an epoch that ended
// before.
Result<Status> Committer::check_keys(const std::set<FilegroupId>& filegroups) {
  Status verdict;
  for (const FilegroupId filegroup : filegroups) {
    TRY(keep_trying([&]() -> Status {
      ASSIGN(verdict, parts_.keyring.prepare_to_seal(filegroup));
      return {};
    }));
    if (!verdict) break;
  }
  return Result<Status>(tl::in_place, std::move(verdict));
}

Result<Status> Committer::check_committable(const ClosedTransaction& closed) {
  ASSIGN(Status verdict, check_keys(closed.filegroups));
  const auto is_discarded = [](const auto& inode) { return inode->is_discarded_.load(); };
  if (verdict && parts_.stream.is_halted()) verdict = fail(Errc::kDenied, "{}", kStoresRefused);
  if (verdict && std::any_of(closed.inodes.begin(), closed.inodes.end(), is_discarded)) {
    verdict = fail(Errc::kFenced, "another fileserver took a lock after our lease lapsed");
  }
  return Result<Status>(tl::in_place, std::move(verdict));
}

// False if the stream has halted short of them.
Result<bool> Committer::await_stores(uint64_t stores) {
  bool are_granted = false;
  TRY(keep_trying([&] {
    const Status granted = parts_.stream.await_granted(stores);
    are_granted = granted.has_value();
    return parts_.stream.is_halted() ? Status() : granted;
  }));
  return are_granted;
}

void Committer::seal_contents(const std::vector<Inode*>& inodes) {
  SealQueue queue(parts_.transaction.sealer(), Reuse::kLikely);
  unsigned levels = 0;
  for (Inode* inode : inodes) {
    inode->content_->seal_records(queue);
    levels = std::max(levels, inode->content_->root_level());
  }
  queue.flush();
  for (unsigned level = 0; level < levels; ++level) {
    for (Inode* inode : inodes) inode->content_->seal_nodes(level, queue);
    queue.flush();
  }
}

std::vector<InodeChange> Committer::seal(ClosedTransaction& closed) {
  std::sort(closed.inodes.begin(), closed.inodes.end(),
            [](const auto& a, const auto& b) { return a->number() < b->number(); });
  std::vector<Inode*> kept;
  for (const auto& inode : closed.inodes) {
    if (!inode->is_deleted_) kept.push_back(inode.get());
  }
  seal_contents(kept);

  std::vector<InodeChange> changes;
  changes.reserve(closed.inodes.size());  // the queue holds references into it
  // An inode leaves memory with its lock. Its cached block saves a load when the lock comes back.
  SealQueue queue(parts_.transaction.sealer(), Reuse::kLikely);
  for (const auto& inode : closed.inodes) {
    Idata& idata = inode->committed_;
    const Owner owner{inode->number(), inode->filegroup()};
    if (idata.incarnation > 0) {
      closed.frees.push_back({idata.address, idata.size, owner.inode, idata.filegroup});
    } else if (inode->is_deleted_) {
      continue;
    }
    InodeChange& change = changes.emplace_back(InodeChange{.inode = owner.inode,
                                                           .filegroup = owner.filegroup,
                                                           .old_incarnation = idata.incarnation,
                                                           .old_address = idata.address});
    if (inode->is_deleted_) {
      change.state = InodeState::kDeleted;
      continue;
    }
    change.state = inode->is_orphan_ ? InodeState::kOrphan : InodeState::kLive;
    // If the commit fails the inode is discarded, so it can take its new idata now.
    queue.add(owner, parts_.codec.seal(*inode), BlockRole::kInode,
              [&change, &idata](const Pointer& pointer) {
                idata.address = change.new_address = pointer.address;
                idata.size = change.new_size = pointer.size;
                idata.filegroup = change.filegroup;
                ++idata.incarnation;
              });
  }
  queue.flush();
  return changes;
}

Result<Status> Committer::send_commit(const std::vector<InodeChange>& changes, uint64_t txid) {
  Commit commit{.user = parts_.lhashd.user(),
                .signer = parts_.self.identity.public_key(),
                .nonce = parts_.log.nonce(),
                .txid = txid,
                .changes = changes};
  ByteWriter receipts(parts_.log.receipt_bytes());
  parts_.log.with_state([&](const LogState& state) {
    for (const Receipt& receipt : state.receipts) {
      commit.grants.push_back(receipt.grant.digest());
      receipt.write_to(receipts);
    }
  });
  const Signed statement = Signed::sign(commit.encode(parts_.self.site), parts_.self.identity);
  ByteWriter payload(4 + statement.bytes().size() + receipts.size());
  payload.put_sized(statement.bytes()).append(receipts.take());

  ASSIGN(Status verdict, ask_lhashd(lhash::COMMIT, payload.take()));
  if (verdict) record(parts_.log.append(LogRecord::kDelivered, commit.grants.size()));
  return Result<Status>(tl::in_place, std::move(verdict));
}

Status Committer::deposit_receipts() {
  ByteWriter payload;
  const size_t count = parts_.log.with_state([&](const LogState& state) {
    for (const Receipt& receipt : state.receipts) receipt.write_to(payload);
    return state.receipts.size();
  });
  if (count == 0) return {};
  ASSIGN(const Status verdict, ask_lhashd(lhash::DEPOSIT, payload.take()));
  if (!verdict) log::error("lhashd refused {} grants: {}", count, verdict.error().message);
  record(parts_.log.append(LogRecord::kDelivered, count));
  parts_.stream.wake();
  parts_.transaction.on_progress();
  return {};
}

// Returns lhashd's last word, sending the same bytes until there is one.
Result<Status> Committer::ask_lhashd(uint16_t method, std::string payload) {
  const Payload shared = Payload::of(std::move(payload));
  Status verdict;
  TRY(keep_trying([&]() -> Status {
    ASSIGN(const Frame frame, parts_.lhashd.exchange(method, lhash::Empty(), shared));
    lhash::Empty reply;
    verdict = frame.parse(reply);
    if (verdict || !is_in_doubt(verdict.error().code)) return {};
    return fail(verdict.error(), "lhashd");
  }));
  return Result<Status>(tl::in_place, std::move(verdict));
}

Status Committer::keep_trying(const std::function<Status()>& attempt) {
  Backoff backoff(parts_.clock);
  std::string last_message;
  while (true) {
    Status status = attempt();
    if (status || worker_.stopping()) return status;
    if (std::exchange(last_message, status.error().message) != status.error().message) {
      log::error("cannot commit, and will keep trying: {}", last_message);
    }
    parts_.transaction.on_failure(status.error());
    TRY(backoff.pause());
  }
}

// The transaction is closed. Its changes may depend on each other, so all of them go.
Status Committer::abandon(const ClosedTransaction& lost, std::string_view reason) {
  log::error("dropping the uncommitted changes to {} inodes: {}", lost.inodes.size(), reason);
  for (const auto& inode : lost.inodes) inode->is_discarded_ = true;
  for (const auto& inode : lost.inodes) on_loss_(*inode);
  settle(lost, true);
  // Until these stores are granted or dropped, new ones would share their fate.
  ASSIGN(const bool are_granted, await_stores(parts_.stream.stores_submitted()));
  if (!are_granted) parts_.stream.drop_ungranted();
  const uint64_t stores = parts_.stream.stores_submitted();
  parts_.transaction.reopen();
  return free_stores_before(stores);
}

Status Committer::abandon_with_next(const ClosedTransaction& lost, std::string_view reason) {
  ClosedTransaction next = parts_.transaction.close();
  next.inodes.insert(next.inodes.end(), lost.inodes.begin(), lost.inodes.end());
  return abandon(next, reason);
}

// They have been granted.
Status Committer::free_stores_before(uint64_t stores) {
  const bool is_settled = parts_.log.with_state(
      [&](const LogState& state) { return stores == state.settled_stores && !state.intent; });
  if (is_settled) return {};
  record(parts_.log.append(LogRecord::kAbandoned, stores));
  TRY(keep_trying([&] { return parts_.log.sync(); }));
  parts_.stream.wake();
  return {};
}

void Committer::settle(const ClosedTransaction& closed, bool were_changes_lost) {
  parts_.table.settle(closed.number, closed.inodes, !were_changes_lost);
  parts_.transaction.settle(closed.number, were_changes_lost);
}

// The committer's records always fit the state, so a failure here is a bug.
void Committer::record(const Status& appended) { INVARIANT(appended.has_value()); }

}  // namespace safius
