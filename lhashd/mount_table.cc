#include "lhashd/mount_table.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMaxMountsPerUser = 16384;

}  // namespace

Status MountTable::load() {
  ASSIGN(totals_, read_row<TotalsRow>(journal_, key_of(Table::kTotals)));
  const std::string table = key_of(Table::kMounts);
  return journal_.scan(
      table, table, [&](std::string_view key, std::string_view value) -> Result<bool> {
        ASSIGN(MountRow row, decode_row<MountRow>(key, value));
        ASSIGN(const auto mount, insert(last_part_of<MountId>(key), std::move(row)));
        ASSIGN(const auto progress,
               find_row<ProgressRow>(journal_, key_of(Table::kProgress, mount->id)));
        mount->progress = progress.value_or(ProgressRow{});
        mount->was_exposed = mount->row.is_exposed;
        if (mount->row.doubt != 0 && !mount->row.is_exposed) sheltered_.insert(mount->id);
        return true;
      });
}

std::shared_ptr<Mount> MountTable::find(const Nonce& nonce) const {
  const auto found = by_nonce_.find(nonce);
  return found == by_nonce_.end() ? nullptr : found->second;
}

std::vector<std::shared_ptr<Mount>> MountTable::of_user(UserId user) const {
  std::vector<std::shared_ptr<Mount>> mounts;
  if (const auto found = by_user_.find(user); found != by_user_.end()) {
    for (const MountId id : found->second) mounts.push_back(by_id_.at(id));
  }
  return mounts;
}

uint32_t MountTable::count_running(UserId user, const PublicKey& key) const {
  uint32_t count = 0;
  for (const auto& mount : of_user(user)) {
    if (mount->row.key == key && !mount->lapsed) ++count;
  }
  return count;
}

Tally MountTable::tally() const {
  Tally sum = totals_.retired;
  for (const auto& [id, mount] : by_id_) sum.add(mount->progress.tally);
  return sum;
}

Result<std::shared_ptr<Mount>> MountTable::add(const Nonce& nonce, const PublicKey& key,
                                               UserId user) {
  if (by_user_[user].size() >= kMaxMountsPerUser) {
    return fail(Errc::kLimit,
                "a user may have at most {} mounts; recover the dead ones with `safius-admin gc`",
                kMaxMountsPerUser);
  }
  if (raw(totals_.last_mount) == UINT32_MAX) {
    return fail(Errc::kLimit, "this site has used up its mount numbers");
  }
  const MountId id{raw(totals_.last_mount) + 1};
  ASSIGN(auto mount, insert(id, {.nonce = nonce, .key = key, .user = user}));
  totals_.last_mount = id;
  mount->locks_known = true;
  mark_changed(*mount);
  return mount;
}

// An older doubt stays, since the claims that it stood for may too.
void MountTable::cast_doubt(Mount& mount) {
  if (mount.row.doubt == 0 && !mount.retired) {
    mount.row.doubt = ++totals_.last_doubt;
    sheltered_.insert(mount.id);
  }
  mark_changed(mount);
}

void MountTable::lift_doubt(Mount& mount) {
  if (std::exchange(mount.row.doubt, 0) == 0) return;
  mount.row.is_exposed = false;
  sheltered_.erase(mount.id);
  mark_changed(mount);
}

void MountTable::expose(Mount& mount) {
  if (!std::exchange(mount.row.is_exposed, true)) mark_changed(mount);
}

void MountTable::retire(Mount& mount) {
  sheltered_.erase(mount.id);
  totals_.retired.add(std::exchange(mount.progress.tally, {}));
  mount.retired = true;
  mark_changed(mount);
}

// One write at a time, so that a row never goes back to an older value.
Status MountTable::persist(std::unique_lock<std::mutex>& lock) {
  changed_.wait(lock, [this] { return !persisting_; });
  if (changed_rows_.empty()) return journal_.writable();
  Batch batch;
  batch.put(key_of(Table::kTotals), encode_row(totals_));
  std::vector<std::pair<MountId, uint64_t>> exposed;  // with the doubt
  for (const MountId id : std::exchange(changed_rows_, {})) {
    if (const Mount& mount = at(id); mount.retired) {
      batch.erase(key_of(Table::kMounts, id));
      batch.erase(key_of(Table::kProgress, id));
    } else {
      batch.put(key_of(Table::kMounts, id), encode_row(mount.row));
      if (mount.row.is_exposed) exposed.emplace_back(id, mount.row.doubt);
    }
  }
  persisting_ = true;
  lock.unlock();
  Status written = journal_.write(batch);
  lock.lock();
  persisting_ = false;
  changed_.notify_all();
  TRY(written);
  for (const auto& [id, doubt] : exposed) {
    if (sheltered_.contains(id) && at(id).row.doubt == doubt) sheltered_.erase(id);
  }
  return {};
}

void MountTable::forget(const Mount& mount) {
  by_user_[mount.row.user].erase(mount.id);
  changed_rows_.erase(mount.id);
  sheltered_.erase(mount.id);
  by_nonce_.erase(mount.row.nonce);
  by_id_.erase(mount.id);
}

Result<std::shared_ptr<Mount>> MountTable::insert(MountId id, MountRow row) {
  ASSIGN(UserRow user, read_row<UserRow>(journal_, key_of(Table::kUsers, row.user)));
  auto mount = std::make_shared<Mount>();
  mount->id = id;
  mount->row = std::move(row);
  mount->user_name = std::move(user.name);
  by_id_[id] = mount;
  by_nonce_[mount->row.nonce] = mount;
  by_user_[mount->row.user].insert(id);
  return mount;
}

}  // namespace safius::lhashd
