#include "common/wire/key_connections.h"

namespace safius {

Status KeyConnections::check_room(const PublicKey& key, const Quota& quota) {
  const std::lock_guard lock(mutex_);
  return check_room_locked(key, quota);
}

Status KeyConnections::check_room_locked(const PublicKey& key, const Quota& quota) const {
  if (links_.count(key) >= quota.of_key) {
    return fail(Errc::kUnavailable, "this key is at its limit of {} connections; close some",
                quota.of_key);
  }
  if (quota.user && users_.count(*quota.user) >= kMaxOfUser) {
    return fail(Errc::kUnavailable,
                "the keys of this user are at their limit of {} connections; close some",
                kMaxOfUser);
  }
  return {};
}

Result<KeyConnections::Seat> KeyConnections::seat(const std::shared_ptr<ClientLink>& link,
                                                  const Quota& quota) {
  const std::lock_guard lock(mutex_);
  TRY(check_room_locked(link->key(), quota));
  const auto entry = links_.emplace(link->key(), link);
  if (quota.user) users_.insert(*quota.user);
  return Seat(nullptr, [this, entry, user = quota.user](void*) {
    const std::lock_guard leaving(mutex_);
    links_.erase(entry);
    if (user) users_.erase(users_.find(*user));
  });
}

std::set<PublicKey> KeyConnections::keys() {
  const std::lock_guard lock(mutex_);
  std::set<PublicKey> keys;
  for (const auto& [key, link] : links_) keys.insert(key);
  return keys;
}

void KeyConnections::disconnect(const PublicKey& key, const ClientLink* spared) {
  const std::lock_guard lock(mutex_);
  for (auto [entry, end] = links_.equal_range(key); entry != end; ++entry) {
    if (entry->second.get() != spared) entry->second->disconnect();
  }
}

}  // namespace safius
