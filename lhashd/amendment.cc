#include "lhashd/amendment.h"

#include <algorithm>

#include "lhashd/attachment.h"
#include "lhashd/locking.h"

namespace safius::lhashd {
namespace {

bool is_recipient(Role role) { return role != Role::kHost && role != Role::kInvite; }

bool is_signer(const KeyRow& row) {
  return row.state == KeyState::kLive && (row.role == Role::kOwn || row.role == Role::kDelegate);
}

// The id keeps a name's new filegroup apart from an old one that is not yet forgotten.
std::string membership_key(UserId user, std::string_view name, FilegroupId filegroup) {
  ByteWriter writer;
  writer.put(Table::kMemberships).put(user).append(name).put(uint8_t{0}).put(filegroup);
  return writer.take();
}

// A commit that began before the amendment ends before its mount is idle or attaches again.
bool has_passed(const Barrier::Awaited& awaited) {
  const Mount& mount = *awaited.mount;
  return mount.attachments != awaited.attachments || mount.retired || (mount.lapsed && !mount.busy);
}

}  // namespace

Status Barrier::await(Core& core, const Connection& connection) const {
  std::unique_lock lock(core.mutex);
  std::vector<Awaited> left = mounts;
  core.changed.wait(lock, [&] {
    std::erase_if(left, has_passed);
    return connection.closed || (left.empty() && !(awaits_grace && core.grace.active));
  });
  if (connection.closed) return connection_closed();
  lock.unlock();
  return await_rules(core, connection, rule);
}

Result<UserRow*> Amendment::user(UserId id) {
  if (const auto known = users_.find(id); known != users_.end()) return &known->second;
  ASSIGN(UserRow row, read_user(core.journal, id));
  return &(users_[id] = std::move(row));
}

Result<FilegroupRow*> Amendment::filegroup(FilegroupId id) {
  if (const auto known = filegroups_.find(id); known != filegroups_.end()) return &known->second;
  ASSIGN(FilegroupRow row, read_filegroup(core.journal, id));
  return &(filegroups_[id] = std::move(row));
}

Status Amendment::erase_filegroup(FilegroupId id) {
  ASSIGN(const auto members, members_of(core.journal, id));
  for (const UserId member : members) TRY(set_access(id, member, Access::kNone));
  ASSIGN(const auto epochs, last_parts_under<uint32_t>(core.journal, key_of(Table::kEpochs, id)));
  for (const uint32_t epoch : epochs) batch.erase(key_of(Table::kEpochs, id, epoch));
  filegroups_.erase(id);
  batch.erase(key_of(Table::kFilegroups, id));
  return {};
}

Status Amendment::enrol(const PublicKey& key, const KeyRow& row, const WrappingKey& wrapping_key) {
  ASSIGN(const auto known, core.journal.get(key_of(Table::kKeys, key)));
  if (known) {
    return fail(Errc::kExists, "the key {} is or was in use at this site; make a new one",
                key.hex());
  }
  if (row.role != Role::kInvite) TRY(check_wrapping_key(core.env.random, wrapping_key));
  batch.put(key_of(Table::kKeys, key), encode_row(row));
  if (!is_recipient(row.role)) return {};
  ASSIGN(UserRow* const owner, user(row.user));
  owner->recipients.push_back({key, wrapping_key, row.role, row.state});
  add_signer(key, row);
  return {};
}

Status Amendment::promote(const PublicKey& staged_key) {
  ASSIGN(KeyRow row, read_row<KeyRow>(core.journal, key_of(Table::kKeys, staged_key)));
  row.state = KeyState::kLive;
  batch.put(key_of(Table::kKeys, staged_key), encode_row(row));
  ASSIGN(UserRow* const owner, user(row.user));
  for (Recipient& recipient : owner->recipients) {
    if (recipient.key == staged_key) recipient.state = row.state;
  }
  add_signer(staged_key, row);
  return {};
}

Status Amendment::set_expiry(const PublicKey& delegate, uint64_t seconds) {
  ASSIGN(KeyRow row, read_row<KeyRow>(core.journal, key_of(Table::kKeys, delegate)));
  if (row.expires_seconds == seconds) return {};
  batch.erase(key_of(Table::kExpiries, std::exchange(row.expires_seconds, seconds), delegate));
  batch.put(key_of(Table::kKeys, delegate), encode_row(row));
  add_signer(delegate, row);
  renewed_keys_[delegate] = std::move(row);
  return {};
}

void Amendment::add_signer(const PublicKey& key, const KeyRow& row) {
  if (!is_signer(row)) return;
  edits_.push_back(RuleEdit::add_signer(key, row.user, row.expires_seconds));
  if (row.expires_seconds == 0) return;
  batch.put(key_of(Table::kExpiries, row.expires_seconds, key), "");
  core.next_expiry_seconds = std::min(core.next_expiry_seconds.load(), row.expires_seconds);
}

Status Amendment::end_key(const PublicKey& key, KeyState reason) {
  ASSIGN(KeyRow row, read_row<KeyRow>(core.journal, key_of(Table::kKeys, key)));
  if (is_signer(row)) edits_.push_back(RuleEdit::remove_signer(key));
  if (is_recipient(row.role)) TRY(forget_recipient(key, row));
  if (row.role == Role::kDelegate) {
    ASSIGN(const UserRow* const truster, user(row.user));
    batch.erase(key_of(Table::kExpiries, row.expires_seconds, key));
    batch.erase(delegation_key(row.user, row.name));
    batch.erase(trusters_prefix(row.name) + truster->name);
    batch.put(key_with_name(key_of(Table::kFormerTrust, row.user), row.name), "");
  }
  row.state = reason;
  batch.put(key_of(Table::kKeys, key), encode_row(row));
  if (reason != KeyState::kUsed) ended_keys_.insert(key);  // a used invite may still connect
  return {};
}

Status Amendment::forget_recipient(const PublicKey& key, const KeyRow& row) {
  ASSIGN(UserRow* const owner, user(row.user));
  std::erase_if(owner->recipients, [&](const Recipient& one) { return one.key == key; });
  const bool could_fetch = row.state == KeyState::kLive;
  if (could_fetch) disturb(row.user);
  ASSIGN(const auto ids, filegroups_of(core.journal, row.user));
  for (const FilegroupId id : ids) {
    batch.erase(key_of(Table::kWraps, id, key));
    if (could_fetch) TRY(end_epoch(id));
  }
  return {};
}

Status Amendment::set_access(FilegroupId id, UserId member, Access access) {
  const Access before = core.rules.access(id, member);
  if (access == before) return {};
  ASSIGN(const FilegroupRow* const row, filegroup(id));
  edits_.push_back(RuleEdit::set_access(id, member, access));
  if (access < before) demoted_.insert(member);
  if (before >= Access::kWrite && access < Access::kWrite) former_writers_.emplace_back(member, id);
  if (before == Access::kNone) {
    batch.put(key_of(Table::kMembers, id, member), "");
    batch.put(key_of(Table::kFilegroupsOf, member, id), "");
    batch.put(membership_key(member, row->name, id), encode_row(NumberRow{raw(id)}));
  }
  if (access != Access::kNone) return {};
  batch.erase(key_of(Table::kMembers, id, member));
  batch.erase(key_of(Table::kFilegroupsOf, member, id));
  batch.erase(membership_key(member, row->name, id));
  ASSIGN(const UserRow* const leaver, user(member));
  for (const Recipient& one : leaver->recipients) batch.erase(key_of(Table::kWraps, id, one.key));
  return {};
}

Status Amendment::end_epoch(FilegroupId id) {
  ASSIGN(FilegroupRow* const row, filegroup(id));
  row->has_epoch_ended = true;
  return disturb(id);
}

void Amendment::disturb(UserId user, FilegroupId id) {
  disturb(user);
  affected_filegroups_.insert(id);
}

Status Amendment::disturb(FilegroupId id) {
  affected_filegroups_.insert(id);
  if (!disturbed_filegroups_.insert(id).second) return {};
  ASSIGN(const auto members, members_of(core.journal, id));
  disturbed_.insert(members.begin(), members.end());
  return {};
}

Status Amendment::disturb_fellows_of(UserId user) {
  disturb(user);
  ASSIGN(const auto ids, filegroups_of(core.journal, user));
  for (const FilegroupId id : ids) TRY(disturb(id));
  return {};
}

Result<Barrier> Amendment::apply(const Connection* caller) {
  TRY(write());
  Barrier barrier{.awaits_grace = !disturbed_.empty()};
  if (awaits_storaged_ || !edits_.empty()) barrier.rule = core.rules.incarnation();
  raise_barrier(caller, barrier);
  const ClientLink* const spared = caller != nullptr ? caller->link.get() : nullptr;
  for (const PublicKey& key : ended_keys_) core.connections.disconnect(key, spared);
  barrier.ends_caller = spared != nullptr && ended_keys_.contains(spared->key());
  return barrier;
}

Status Amendment::write() {
  for (const auto& [id, row] : users_) batch.put(key_of(Table::kUsers, id), encode_row(row));
  for (const auto& [id, row] : filegroups_) {
    batch.put(key_of(Table::kFilegroups, id), encode_row(row));
  }
  if (edits_.empty()) return batch.edits.empty() ? Status() : core.journal.write(batch);
  const std::string rule = encode_row(NumberRow{core.rules.incarnation_after(edits_.size())});
  for (const auto& [member, id] : former_writers_) {
    batch.put(key_of(Table::kFormerWriters, member, id), rule);
  }
  TRY(core.rules.change(edits_, batch));
  core.sender.wake();
  return {};
}

bool Amendment::must_disturb(const Mount& mount) {
  const auto is_affected = [&](FilegroupId id) { return affected_filegroups_.contains(id); };
  if (!mount.link || ended_keys_.contains(mount.row.key) ||
      std::any_of(mount.used_filegroups.begin(), mount.used_filegroups.end(), is_affected)) {
    return true;
  }
  if (mount.reclaimed || !demoted_.contains(mount.row.user)) return false;
  // It may have locks that it has yet to claim. They go as if it had attached just now.
  const Status dropped = drop_forbidden_locks(core, mount);
  deliver(core);
  return !dropped;
}

void Amendment::raise_barrier(const Connection* caller, Barrier& barrier) {
  const std::lock_guard lock(core.mutex);
  for (const auto& [key, row] : renewed_keys_) {
    for (const auto& mount : core.mounts.of_user(row.user)) {
      if (mount->row.key != key) continue;
      mount->key_expires_seconds = row.expires_seconds;
      if (mount->lease < core.config.lease) disconnect(core, *mount);  // for a whole lease again
    }
  }
  for (const UserId id : disturbed_) {
    for (const auto& mount : core.mounts.of_user(id)) {
      if (!must_disturb(*mount)) continue;
      mount->key_ended = mount->key_ended || ended_keys_.contains(mount->row.key);
      mount->lost_access = mount->lost_access || demoted_.contains(id);
      const bool is_caller = caller != nullptr && mount->link == caller->link;
      if (is_caller && !mount->key_ended && !mount->lost_access) continue;
      disconnect(core, *mount);
      barrier.mounts.push_back({mount, mount->attachments});
    }
  }
}

}  // namespace safius::lhashd
