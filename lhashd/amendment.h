#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "lhashd/roster.h"

namespace safius::lhashd {

// What the answer to an applied Amendment waits for.
struct Barrier {
  struct Awaited {
    std::shared_ptr<Mount> mount;
    uint64_t attachments = 0;  // when it was disconnected
  };

  // The caller holds no lock. After a failure the amendment still stands.
  Status await(Core& core, const Connection& connection) const;

  std::vector<Awaited> mounts;
  bool awaits_grace = false;
  uint64_t rule = 0;
};

// One change to keys, parties and filegroups, which takes effect at apply() and is otherwise
// dropped. Its user holds Core::amendment_mutex throughout, and not Core::mutex. Reads of the
// journal do not see its edits.
class Amendment {
 public:
  explicit Amendment(Core& owner) : core(owner) {}

  // Rows to edit in place, which apply() writes. kNotFound for a filegroup that does not exist.
  Result<UserRow*> user(UserId id);
  Result<FilegroupRow*> filegroup(FilegroupId id);
  void add_filegroup(FilegroupId id, FilegroupRow row) { filegroups_[id] = std::move(row); }
  Status erase_filegroup(FilegroupId id);

  // kExists if the key was ever enrolled. A user's key also becomes a recipient and, once it is
  // live in a role that acts for the user, a signer.
  Status enrol(const PublicKey& key, const KeyRow& row, const WrappingKey& wrapping_key = {});
  Status promote(const PublicKey& staged_key);
  Status set_expiry(const PublicKey& delegate, uint64_t seconds);
  // If the key could fetch filegroup keys, their epochs end too.
  Status end_key(const PublicKey& key, KeyState reason);

  // A new member's wraps are for the caller to add.
  Status set_access(FilegroupId id, UserId member, Access access);
  Status end_epoch(FilegroupId id);

  // These put mounts under the barrier: a user's, those of a filegroup's members, and those of the
  // members of all a user's filegroups.
  void disturb(UserId user) { disturbed_.insert(user); }
  Status disturb(FilegroupId id);
  Status disturb_fellows_of(UserId user);
  const std::set<UserId>& disturbed() const { return disturbed_; }
  // For a repeated call, whose first sending may have changed the rules.
  void await_storaged() { awaits_storaged_ = true; }

  // Writes everything at once, and disconnects the mounts under the barrier. It spares that of
  // `caller`, which could otherwise never get its answer, unless it loses a right itself.
  Result<Barrier> apply(const Connection* caller = nullptr);

  Core& core;
  Batch batch;

 private:
  Status write();
  Status forget_recipient(const PublicKey& key, const KeyRow& row);
  void add_signer(const PublicKey& key, const KeyRow& row);
  void raise_barrier(const Connection* caller, Barrier& barrier);

  std::map<UserId, UserRow> users_;
  std::map<FilegroupId, FilegroupRow> filegroups_;
  std::vector<RuleEdit> edits_;
  std::vector<std::pair<UserId, FilegroupId>> former_writers_;
  std::map<PublicKey, KeyRow> renewed_keys_;
  std::set<PublicKey> ended_keys_;
  std::set<UserId> demoted_;
  std::set<UserId> disturbed_;
  std::set<FilegroupId> disturbed_filegroups_;
  bool awaits_storaged_ = false;
};

}  // namespace safius::lhashd
