#include "lhashd/committing.h"

#include <algorithm>
#include <map>

#include "common/limits.h"
#include "lhashd/commit_payload.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"

namespace safius::lhashd {
namespace {

using Fate = LockTable::Fate;

bool is_new(const InodeChange& change) { return change.old_incarnation == 0; }

Result<Parties> parties_of(Core& core, const Connection& connection) {
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, attached_mount(connection));
  ASSIGN(const UserId user, core.rules.user_of(mount->row.key));
  if (user != mount->row.user) return fail(Errc::kDenied, "this key now acts for another user");
  return Parties{core.config.site, core.config.storaged_key,
                 mount->row.key,   user,
                 mount->row.nonce, mount->row.standing == Standing::kRecovered};
}

// Whether the user could write to the filegroup when storaged made the grant.
Result<bool> could_write(Core& core, UserId user, FilegroupId filegroup, const Grant& grant) {
  if (core.rules.access(filegroup, user) >= Access::kWrite) return true;
  ASSIGN(const auto loss,
         find_row<NumberRow>(core.journal, key_of(Table::kFormerWriters, user, filegroup)));
  if (!loss) return false;
  ASSIGN(const auto sequence,
         find_row<NumberRow>(core.journal, key_of(Table::kRuleSequences, loss->value)));
  return !sequence || grant.sequence < sequence->value;
}

Status ratify(Core& core, const Mount& mount, std::span<const VerifiedReceipt> receipts) {
  for (const VerifiedReceipt& link : receipts) {
    for (const FilegroupId filegroup : link.filegroups) {
      ASSIGN(const bool allowed, could_write(core, mount.row.user, filegroup, link.grant));
      if (allowed) continue;
      return fail(Errc::kDenied,
                  "{} may not write to filegroup {}, yet storaged's grant {} lets it",
                  mount.user_name, raw(filegroup), link.grant.sequence);
    }
  }
  return {};
}

Failure not_a_writer(const Mount& mount, FilegroupId filegroup) {
  return fail(Errc::kDenied, "{} may not write to filegroup {}; ask its owner", mount.user_name,
              raw(filegroup));
}

// Writes `batch` with the receipts and the mount's new progress.
Status write_progress(Core& core, MountId mount, std::span<const VerifiedReceipt> receipts,
                      ProgressRow& progress, Batch& batch) {
  const uint64_t delivered = progress.last_delivered;
  for (const VerifiedReceipt& link : receipts) {
    progress.last_delivered = std::max(progress.last_delivered, link.grant.sequence);
  }
  batch.put(key_of(Table::kProgress, mount), encode_row(progress));
  return core.evidence.keep(receipts, batch, delivered);
}

// Turns a commit's changes into edits of the journal. The inodes are pinned, so their rows stand
// still.
class CommitBuilder {
 public:
  CommitBuilder(Core& core, const Mount& mount)
      : progress(mount.progress), core_(core), mount_(mount) {}

  Status add(const InodeChange& change) {
    ASSIGN(const FilegroupRow* filegroup, writable_filegroup(change.filegroup));
    const std::string key = key_of(Table::kInodes, change.inode);
    if (is_new(change)) {
      const uint64_t counter = static_cast<uint32_t>(raw(change.inode));
      progress.next_counter = std::max(progress.next_counter, counter + 1);
    } else {
      TRY(take_old_row(change, key));
    }
    if (change.state != InodeState::kDeleted) {
      put_new_row(change, key);
    } else if (!is_new(change)) {
      batch.erase(key);
    }
    if (change.inode != filegroup->top) return {};
    const size_t edits = batch.edits.size();
    TRY(follow_top_inode(mount_.id, change, *filegroup, batch));
    amends = amends || batch.edits.size() != edits;
    return {};
  }

  Batch batch;
  std::vector<InodeMove> moves;
  bool amends = false;  // it changes a filegroup or the rules
  ProgressRow progress;

 private:
  Result<const FilegroupRow*> writable_filegroup(FilegroupId id) {
    if (const auto known = filegroups_.find(id); known != filegroups_.end()) return &known->second;
    ASSIGN(auto row, find_row<FilegroupRow>(core_.journal, key_of(Table::kFilegroups, id)));
    const std::lock_guard lock(core_.mutex);
    if (!row || use_filegroup(core_, mount_.id, id) < Access::kWrite) {
      return not_a_writer(mount_, id);
    }
    return &(filegroups_[id] = std::move(*row));
  }

  Status add_move(const InodeChange& change, FilegroupId from) {
    ASSIGN(const FilegroupRow* source, writable_filegroup(from));
    ASSIGN(const FilegroupRow* target, writable_filegroup(change.filegroup));
    if (target->source != from) {
      // Minor, since another fileserver of the owner may just have finished the move.
      core_.incidents.record(
          mount_.row.key, Gravity::kMinor,
          fmt::format("tried to move an inode from filegroup {} to {}, with no such move under way",
                      raw(from), raw(change.filegroup)));
      return moved_on(change);
    }
    if (target->owner != mount_.row.user || change.inode == source->top) {
      return fail(Errc::kDenied, "{} may not move inode {:#x} out of filegroup {}",
                  mount_.user_name, raw(change.inode), raw(from));
    }
    moves.push_back({change.inode, change.filegroup});
    amends = true;
    return {};
  }

  static Failure moved_on(const InodeChange& change) {
    return fail(Errc::kFenced, "inode {:#x} has moved on from what this commit replaces",
                raw(change.inode));
  }

  Status take_old_row(const InodeChange& change, const std::string& key) {
    ASSIGN(const auto old, find_row<InodeRow>(core_.journal, key));
    if (!old || old->idata.incarnation != change.old_incarnation ||
        old->idata.address != change.old_address) {
      return moved_on(change);
    }
    const bool is_move = old->idata.filegroup != change.filegroup;
    if (is_move) TRY(add_move(change, old->idata.filegroup));
    if (is_move || change.state != InodeState::kLive) {
      ASSIGN(const bool was_awaited, follow_unmoved_top(core_.journal, change, batch));
      amends = amends || was_awaited;
    }
    const bool keeps_block = change.state != InodeState::kDeleted && !brings_new_block(change);
    if (keeps_block && change.new_size != old->idata.size) {
      return fail(Errc::kInvalid, "inode {:#x} keeps its block but not its size",
                  raw(change.inode));
    }
    --progress.tally.inodes;
    if (old->orphan_of != MountId{}) {
      --progress.tally.orphans;
      batch.erase(key_of(Table::kOrphans, old->orphan_of, change.inode));
    }
    return {};
  }

  void put_new_row(const InodeChange& change, const std::string& key) {
    InodeRow row{
        {change.new_address, change.new_size, change.old_incarnation + 1, change.filegroup}};
    ++progress.tally.inodes;
    if (change.state == InodeState::kOrphan) {
      row.orphan_of = mount_.id;
      ++progress.tally.orphans;
      batch.put(key_of(Table::kOrphans, mount_.id, change.inode), "");
    }
    batch.put(key, encode_row(row));
  }

  Core& core_;
  const Mount& mount_;
  std::map<FilegroupId, FilegroupRow> filegroups_;
};

Status check_txid(const Mount& mount, const Commit& commit) {
  const uint64_t next = mount.progress.last_txid + 1;
  if (commit.txid == next) return {};
  return fail(commit.txid < next ? Errc::kStale : Errc::kInvalid,
              "the next commit of mount {} is {}, not {}", raw(mount.id), next, commit.txid);
}

Status check_new_inode(const Mount& mount, InodeNumber inode) {
  if (creator_of(inode) != mount.id) {
    return fail(Errc::kDenied, "inode number {:#x} belongs to another mount", raw(inode));
  }
  if (static_cast<uint32_t>(raw(inode)) < mount.progress.next_counter) {
    return fail(Errc::kInvalid, "new inode {:#x} is not above those already committed", raw(inode));
  }
  return {};
}

Status pin_inodes(Core& core, const Connection& connection, const Commit& commit) {
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, reclaimed_mount(core, connection));
  size_t locks = core.locks.held_count(mount->id);
  for (const InodeChange& change : commit.changes) {
    if (is_new(change)) {
      TRY(check_new_inode(*mount, change.inode));
      if (++locks > kMaxLocksPerMount) return too_many_locks();
    } else if (core.locks.mode_of(mount->id, change.inode) != LockMode::kExclusive) {
      ASSIGN(const Eligibility found, look_up(core, *mount, change.inode, LockMode::kExclusive));
      if (found.outcome == lhash::LockReply::DENIED) {
        return not_a_writer(*mount, found.row.idata.filegroup);
      }
      return fail(Errc::kFenced, "mount {} does not hold the exclusive lock on inode {:#x}",
                  raw(mount->id), raw(change.inode));
    }
  }
  for (const InodeChange& change : commit.changes) core.locks.pin(mount->id, change.inode);
  return {};
}

Fate fate_of(const InodeChange& change, bool applied) {
  if (!applied) return is_new(change) ? Fate::kGone : Fate::kStays;
  if (change.state == InodeState::kLive) return Fate::kStays;
  return change.state == InodeState::kOrphan ? Fate::kOrphaned : Fate::kGone;
}

Result<ProgressRow> write_commit(Core& core, const Mount& mount, const CommitPayload& payload) {
  std::unique_lock amending(core.amendment_mutex, std::defer_lock);
  std::optional<CommitBuilder> built;
  // The rare commit that amends is built again, from filegroups that stand still.
  while (!built || (built->amends && !amending)) {
    if (built) amending.lock();
    built.emplace(core, mount);
    for (const InodeChange& change : payload.commit.changes) TRY(built->add(change));
  }
  CommitBuilder& builder = *built;
  TRY(ratify(core, mount, payload.receipts));
  builder.progress.last_txid = payload.commit.txid;
  builder.progress.last_commit = payload.statement.digest();
  builder.batch.put(key_of(Table::kSignedCommits, mount.id, payload.commit.txid),
                    std::string(payload.statement.bytes()));
  const auto write = [&] {
    return write_progress(core, mount.id, payload.receipts, builder.progress, builder.batch);
  };
  if (builder.moves.empty()) {
    TRY(write());
  } else {
    builder.progress.move_rule = core.rules.incarnation() + 1;
    TRY(core.rules.move(std::move(builder.moves), builder.batch, write));
    core.sender.wake();
  }
  return builder.progress;
}

// Returns the rule change that the answer must wait for.
Result<uint64_t> apply_commit(Core& core, Connection& connection, ByteView payload) {
  ASSIGN(const Parties parties, parties_of(core, connection));
  ASSIGN(const CommitPayload verified, verify_commit(parties, payload));
  ASSIGN(const BusyMount mount, BusyMount::acquire(core, connection));
  if (verified.statement.digest() == mount->progress.last_commit) return mount->progress.move_rule;
  TRY(core.journal.writable());
  TRY(check_txid(*mount, verified.commit));
  TRY(pin_inodes(core, connection, verified.commit));
  const Result<ProgressRow> progress = write_commit(core, *mount, verified);
  // A commit in doubt keeps its inodes pinned: only the reopened journal can say where they are.
  if (!progress) TRY(core.journal.writable());

  const std::lock_guard lock(core.mutex);
  const bool has_moves = progress && progress->move_rule != mount->progress.move_rule;
  for (const InodeChange& change : verified.commit.changes) {
    core.locks.unpin(mount->id, change.inode, fate_of(change, progress.has_value()));
    // A claim can have put a range on a number that had no inode yet.
    if (has_moves || (progress && is_new(change))) {
      drop_forbidden_ranges(core, change.inode, change.filegroup);
    }
  }
  deliver(core);
  TRY(progress);
  mount->progress = *progress;
  ++core.commits;
  return progress->move_rule;
}

}  // namespace

Status commit(Core& core, Connection& connection, ByteView payload) {
  ASSIGN(const uint64_t move_rule, apply_commit(core, connection, payload));
  const Status granted = await_rules(core, connection, move_rule);
  if (granted) return {};
  return fail(Errc::kUnavailable, "storaged has not granted the commit's moves: {}",
              granted.error().message);
}

Status deposit(Core& core, Connection& connection, ByteView payload) {
  ASSIGN(const Parties parties, parties_of(core, connection));
  ASSIGN(const auto receipts, verify_deposit(parties, payload));
  if (receipts.empty()) return {};
  ASSIGN(const BusyMount mount, BusyMount::acquire(core, connection));
  TRY(ratify(core, *mount, receipts));
  ProgressRow progress = mount->progress;
  Batch batch;
  TRY(write_progress(core, mount->id, receipts, progress, batch));
  const std::lock_guard lock(core.mutex);
  mount->progress = progress;
  return {};
}

}  // namespace safius::lhashd
