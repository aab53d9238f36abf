// What mounts and filegroups leave behind: the roll call, barring, and the sweep.
#include "common/log.h"
#include "lhashd/attachment.h"
#include "lhashd/expiry.h"
#include "lhashd/repair/ledger_view.h"
#include "lhashd/repair/repair_calls.h"
#include "lhashd/repair/repair_rows.h"
#include "nbd_volmgr/commit/repair_stream.h"

namespace safius::lhashd {
namespace {

using Mounts = std::vector<std::shared_ptr<Mount>>;

constexpr Duration kLeastRollPatience = std::chrono::seconds(60);
constexpr int kMostMountsDescribed = 64;
constexpr size_t kInodesPerErasure = 16384;

// Owns the `busy` flag of any mount, which must have been clear. Made under Core::mutex, and
// destroyed without it.
class Custody {
 public:
  Custody(Core& core, std::shared_ptr<Mount> mount) : core_(core), mount_(std::move(mount)) {
    mount_->busy = true;
  }
  Custody(const Custody&) = delete;
  ~Custody() {
    const std::lock_guard lock(core_.mutex);
    mount_->busy = false;
    core_.changed.notify_all();
  }

  // Deletes inodes that nobody can commit any more, and takes them from this mount's tally.
  Status erase(std::span<const InodeNumber> inodes) {
    ProgressRow progress = mount_->progress;
    Batch batch;
    for (const InodeNumber inode : inodes) {
      const std::string key = key_of(Table::kInodes, inode);
      ASSIGN(const auto row, find_row<InodeRow>(core_.journal, key));
      if (!row) continue;
      batch.erase(key);
      --progress.tally.inodes;
      if (row->orphan_of != MountId{}) batch.erase(key_of(Table::kOrphans, row->orphan_of, inode));
      if (row->orphan_of == mount_->id) --progress.tally.orphans;
    }
    batch.put(key_of(Table::kProgress, mount_->id), encode_row(progress));
    TRY(core_.journal.write(batch));
    const std::lock_guard lock(core_.mutex);
    mount_->progress = progress;
    return {};
  }

 private:
  Core& core_;
  const std::shared_ptr<Mount> mount_;
};

bool may_bar(const RoutedCall& call, const Mount& mount) {
  return call.caller.user == kAdministrator || call.caller.user == mount.row.user;
}

// A former writer's mount could still commit a new inode, if the right came back.
Result<bool> is_on_roll(const RoutedCall& call, const repair::CallRollCall& roll,
                        const Mount& mount) {
  if (roll.filegroups().empty()) return may_bar(call, mount);
  for (const uint32_t id : roll.filegroups()) {
    const FilegroupId filegroup{id};
    if (call.core.rules.access(filegroup, call.caller.user) == Access::kNone) continue;
    if (call.core.rules.access(filegroup, mount.row.user) >= Access::kWrite) return true;
    ASSIGN(const auto loss,
           call.core.journal.get(key_of(Table::kFormerWriters, mount.row.user, filegroup)));
    if (loss) return true;
  }
  return false;
}

Result<Mounts> draw_up_roll(const RoutedCall& call, const repair::CallRollCall& roll) {
  Mounts all;
  {
    const std::lock_guard lock(call.core.mutex);
    for (const auto& [id, mount] : call.core.mounts.all()) all.push_back(mount);
  }
  Mounts listed;
  for (auto& mount : all) {
    ASSIGN(const bool is_listed, is_on_roll(call, roll, *mount));
    if (is_listed) listed.push_back(std::move(mount));
  }
  return listed;
}

// Returns the mounts that have neither answered nor retired.
Mounts await_answers(const RoutedCall& call, Mounts awaited) {
  Core& core = call.core;
  repair::Token notice;
  notice.set_token(ByteReader(core.env.random.make<Nonce>().view()).get<uint64_t>());
  const Instant deadline =
      core.env.clock.now() + std::max(2 * core.config.lease, kLeastRollPatience);
  std::map<MountId, uint64_t> asked;  // in which of its attachments
  std::unique_lock lock(core.mutex);
  const std::set<MountId>& answered = core.notary->repairs.roll_calls[notice.token()];
  while (true) {
    std::erase_if(awaited,
                  [&](const auto& one) { return one->retired || answered.contains(one->id); });
    bool may_come = false;
    for (const auto& mount : awaited) {
      may_come = may_come || !mount->lapsed || mount->busy;
      if (!mount->link) continue;
      if (std::exchange(asked[mount->id], mount->attachments) == mount->attachments) continue;
      mount->link->post_notice(repair::SETTLE, notice);
    }
    if (!may_come || call.connection.closed || core.env.clock.now() >= deadline) break;
    core.env.clock.wait_until(core.changed, lock, deadline);
  }
  core.notary->repairs.roll_calls.erase(notice.token());
  return awaited;
}

// Returns how many orphans it had. A crash part of the way leaves a mount that cannot resume, and
// that recovery or the next repair ends.
Result<uint64_t> end_barred_mount(Core& core, Mount& mount, Custody& custody) {
  {
    std::unique_lock lock(core.mutex);
    mount.row.standing = Standing::kRecovered;
    core.mounts.mark_changed(mount);
    TRY(core.mounts.persist(lock));
  }
  ASSIGN(const auto orphans,
         last_parts_under<InodeNumber>(core.journal, key_of(Table::kOrphans, mount.id)));
  for (size_t first = 0; first < orphans.size(); first += kInodesPerErasure) {
    const size_t count = std::min(kInodesPerErasure, orphans.size() - first);
    TRY(custody.erase(std::span(orphans).subspan(first, count)));
  }
  Batch batch;
  batch.put(barred_key(mount.row.nonce), "");
  TRY(core.journal.write(batch));
  TRY(end_mount(core, mount));
  return orphans.size();
}

Status account_for(const RoutedCall& call, const std::shared_ptr<Mount>& mount, bool bar,
                   repair::CallRollReply& reply) {
  std::unique_lock lock(call.core.mutex);
  if (mount->retired) return {};
  const bool has_lapsed = mount->lapsed && !mount->busy;
  const bool bars = has_lapsed && bar && may_bar(call, *mount);
  auto& list = bars         ? *reply.mutable_barred()
               : has_lapsed ? *reply.mutable_lapsed()
                            : *reply.mutable_silent();
  if (list.size() < kMostMountsDescribed) list.Add(describe(*mount));
  if (!bars) return {};
  log::warning("fsck bars mount {} of {}", raw(mount->id), describe(*mount));
  Custody custody(call.core, mount);
  lock.unlock();
  ASSIGN(const uint64_t orphans, end_barred_mount(call.core, *mount, custody));
  reply.set_deleted_orphans(reply.deleted_orphans() + orphans);
  return {};
}

// Nobody can write to a filegroup that has ended, and nobody ever will, so lhashd needs no key to
// know that its blocks are of no use.
class Sweeper {
 public:
  Sweeper(const RoutedCall& call, bool repairs)
      : call_(call),
        core_(call.core),
        repairs_(repairs),
        stream_(core_.env, core_.self, kLhashdUser,
                {"storaged", core_.config.storaged, core_.config.storaged_key}) {}

  Result<repair::SweepReply> run() {
    for (std::optional<uint64_t> next = 0; next;) {
      ASSIGN(next, sweep_inodes(*next));
    }
    for (std::optional<Address> next = Address{}; next;) {
      ASSIGN(next, sweep_blocks(*next));
    }
    TRY(set_own_access(opened_, Access::kNone));
    return reply_;
  }

 private:
  Result<bool> has_ended(FilegroupId id) {
    if (core_.stopping) return fail(Errc::kInterrupted, "lhashd is stopping");
    if (id == kCheckpointFilegroup) return false;
    if (const auto known = ended_.find(id); known != ended_.end()) return known->second;
    ASSIGN(const auto row, find_row<FilegroupRow>(core_.journal, key_of(Table::kFilegroups, id)));
    ASSIGN(const auto members, members_of(core_.journal, id));
    const bool is_over = members.empty() && (!row || row->state == TopState::kGone);
    may_view_lag_ = may_view_lag_ || is_over;
    return ended_[id] = is_over;
  }

  // Null if it has retired. The caller holds Core::mutex.
  std::shared_ptr<Mount> mount_with(MountId id) const {
    const auto found = core_.mounts.all().find(id);
    return found == core_.mounts.all().end() || found->second->retired ? nullptr : found->second;
  }

  Result<std::optional<uint64_t>> sweep_inodes(uint64_t first) {
    std::optional<uint64_t> next;
    std::map<MountId, std::vector<InodeNumber>> by_orphaner;
    std::vector<std::pair<InodeNumber, InodeRow>> rows;
    TRY(core_.journal.scan(key_of(Table::kInodes), key_of(Table::kInodes, first),
                           [&](std::string_view key, std::string_view value) -> Result<bool> {
                             if (rows.size() == kInodesPerErasure) {
                               next = last_part_of<uint64_t>(key);
                               return false;
                             }
                             ASSIGN(const auto row, decode_row<InodeRow>(key, value));
                             rows.emplace_back(last_part_of<InodeNumber>(key), row);
                             return true;
                           }));
    for (const auto& [inode, row] : rows) {
      ASSIGN(const bool is_swept, is_left_over(inode, row));
      if (!is_swept) continue;
      reply_.set_inodes(reply_.inodes() + 1);
      if (repairs_) by_orphaner[row.orphan_of].push_back(inode);
    }
    for (const auto& [orphaner, inodes] : by_orphaner) TRY(erase_inodes(orphaner, inodes));
    return next;
  }

  Result<bool> is_left_over(InodeNumber inode, const InodeRow& row) {
    ASSIGN(bool is_over, has_ended(row.idata.filegroup));
    if (!is_over && row.orphan_of != MountId{}) {
      const std::lock_guard lock(core_.mutex);
      is_over = mount_with(row.orphan_of) == nullptr;
    }
    if (!is_over) return false;
    // It may have been deleted, or moved on, just before its mount or its filegroup ended.
    ASSIGN(const auto now, find_row<InodeRow>(core_.journal, key_of(Table::kInodes, inode)));
    return now && now->idata == row.idata;
  }

  Status erase_inodes(MountId orphaner, std::span<const InodeNumber> inodes) {
    std::unique_lock lock(core_.mutex);
    while (true) {
      ASSIGN(const auto own, attached_mount(call_.connection));
      std::shared_ptr<Mount> mount = mount_with(orphaner);
      if (!mount) mount = own;
      if (mount->busy) {
        core_.changed.wait(lock);
        continue;
      }
      Custody custody(core_, std::move(mount));
      lock.unlock();
      return custody.erase(inodes);
    }
  }

  Result<std::optional<Address>> sweep_blocks(const Address& first) {
    std::vector<std::pair<BlockRef, uint32_t>> dead;
    if (std::exchange(may_view_lag_, false)) TRY(catch_up_views(*core_.notary));
    ASSIGN(const auto next, find_dead_references(first, dead));
    if (may_view_lag_) return first;
    std::set<FilegroupId> closed;
    for (const auto& [block, count] : dead) {
      reply_.set_blocks(reply_.blocks() + 1);
      reply_.set_bytes(reply_.bytes() + block.size);
      if (repairs_ && opened_.insert(block.filegroup).second) closed.insert(block.filegroup);
    }
    if (!repairs_) return next;
    TRY(set_own_access(closed, Access::kWrite));
    for (const auto& [block, count] : dead) TRY(stream_.free_block(block, count));
    TRY(stream_.flush());
    return next;
  }

  Result<std::optional<Address>> find_dead_references(
      const Address& first, std::vector<std::pair<BlockRef, uint32_t>>& dead) {
    ASSIGN(LedgerView view, LedgerView::open(*core_.notary, false));
    const auto visit = [&](const Address& address, const LedgerEntry& entry) -> Status {
      for (const Reference& reference : entry.references()) {
        ASSIGN(const LedgerView::Home home, view.home_of(reference));
        ASSIGN(const bool has_no_writer, has_ended(home.of_frees));
        ASSIGN(const bool has_no_reader, has_ended(home.of_inode));
        if (!has_no_writer || !has_no_reader) continue;
        dead.emplace_back(BlockRef{address, entry.size(), reference.inode, home.of_frees},
                          reference.count);
      }
      return {};
    };
    return view.scan(first, visit, [&] { return dead.size() >= kInodesPerErasure; });
  }

  Status set_own_access(const std::set<FilegroupId>& filegroups, Access access) {
    if (filegroups.empty()) return {};
    std::vector<RuleEdit> edits;
    edits.reserve(filegroups.size());
    for (const FilegroupId id : filegroups) {
      edits.push_back(RuleEdit::set_access(id, kLhashdUser, access));
    }
    {
      ASSIGN(const auto amending, begin_amending(core_));
      Batch batch;
      TRY(core_.rules.change(std::move(edits), batch));
      core_.sender.wake();
    }
    return await_rules(core_, call_.connection, core_.rules.incarnation());
  }

  const RoutedCall& call_;
  Core& core_;
  const bool repairs_;
  RepairStream stream_;
  std::map<FilegroupId, bool> ended_;
  bool may_view_lag_ = false;     // behind the last frees of a filegroup that has been found ended
  std::set<FilegroupId> opened_;  // to lhashd's own frees
  repair::SweepReply reply_;
};

}  // namespace

Result<repair::CallRollReply> call_roll(const RoutedCall& call, const repair::CallRollCall& roll) {
  ASSIGN(Mounts listed, draw_up_roll(call, roll));
  const Mounts unsettled = await_answers(call, std::move(listed));
  {
    // A caller that has lapsed meanwhile is among them, and will ask again.
    const std::lock_guard lock(call.core.mutex);
    TRY(attached_mount(call.connection));
  }
  repair::CallRollReply reply;
  for (const auto& mount : unsettled) TRY(account_for(call, mount, roll.bar(), reply));
  return reply;
}

Result<lhash::Empty> note_settled(const RoutedCall& call, const repair::Token& answer) {
  const std::lock_guard lock(call.core.mutex);
  ASSIGN(const auto mount, attached_mount(call.connection));
  auto& roll_calls = call.core.notary->repairs.roll_calls;
  if (const auto roll = roll_calls.find(answer.token()); roll != roll_calls.end()) {
    roll->second.insert(mount->id);
    call.core.changed.notify_all();
  }
  return lhash::Empty();
}

Result<repair::SweepReply> sweep_ended(const RoutedCall& call, const repair::SweepCall& sweep) {
  const std::lock_guard turn(call.core.notary->repairs.sweeping);
  // This shows up a lhashd that was rolled back, and would take newer filegroups for ended ones.
  TRY(catch_up_views(*call.core.notary));
  return Sweeper(call, sweep.repair()).run();
}

}  // namespace safius::lhashd
