#pragma once

#include <cstddef>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <set>

#include "common/ids.h"
#include "common/wire/rpc_server.h"

namespace safius {

// A server's connections by key, so that no key or user can take them all. Thread-safe, and may be
// called under any lock.
class KeyConnections {
 public:
  static constexpr size_t kMaxOfUser = 512;

  struct Quota {
    size_t of_key = 0;
    std::optional<UserId> user;  // whose kMaxOfUser the key also draws on
  };
  // Counts its connection until it is destroyed, which must be before the table is.
  using Seat = std::shared_ptr<void>;

  // Both give kUnavailable if the quota is used up. Handshakes overlap, so only seat() is final.
  Status check_room(const PublicKey& key, const Quota& quota);
  Result<Seat> seat(const std::shared_ptr<ClientLink>& link, const Quota& quota);

  std::set<PublicKey> keys();
  void disconnect(const PublicKey& key, const ClientLink* spared = nullptr);

 private:
  Status check_room_locked(const PublicKey& key, const Quota& quota) const;

  std::mutex mutex_;
  std::multimap<PublicKey, std::shared_ptr<ClientLink>> links_;
  std::multiset<UserId> users_;
};

}  // namespace safius
