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
  bool ends_caller =
      false;  // the caller's key has ended, so its connection closes after the answer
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
  void set_quota(UserId id, std::optional<uint64_t> bytes) {
    edits_.push_back(RuleEdit::set_quota(id, bytes));
  }

  // These put users under the barrier: one, a filegroup's members, and the members of all a user's
  // filegroups. It waits for their mounts that are not connected. Of the others it covers only
  // those that have used one of the filegroups, or whose key ends.
  void disturb(UserId user) { disturbed_.insert(user); }
  void disturb(UserId user, FilegroupId id);
  Status disturb(FilegroupId id);
  Status disturb_fellows_of(UserId user);
  const std::set<UserId>& disturbed() const { return disturbed_; }
  // For a repeated call, whose first sending may have changed the rules.
  void await_storaged() { awaits_storaged_ = true; }

  // Writes everything at once, and disconnects the ended keys and the mounts under the barrier. It
  // spares `caller`, which could otherwise never get its answer, unless its mount loses a right.
  Result<Barrier> apply(const Connection* caller = nullptr);

  Core& core;
  Batch batch;

 private:
  Status write();
  Status forget_recipient(const PublicKey& key, const KeyRow& row);
  void add_signer(const PublicKey& key, const KeyRow& row);
  bool must_disturb(const Mount& mount);
  void raise_barrier(const Connection* caller, Barrier& barrier);

  std::map<UserId, UserRow> users_;
  std::map<FilegroupId, FilegroupRow> filegroups_;
  std::vector<RuleEdit> edits_;
  std::vector<std::pair<UserId, FilegroupId>> former_writers_;
  std::map<PublicKey, KeyRow> renewed_keys_;
  std::set<PublicKey> ended_keys_;
  std::set<UserId> demoted_;
  std::set<UserId> disturbed_;
  std::set<FilegroupId> disturbed_filegroups_;  // with all their members
  std::set<FilegroupId> affected_filegroups_;
  bool awaits_storaged_ = false;
};

}  // namespace safius::lhashd
