#pragma once

#include <optional>
#include <set>
#include <string>

#include "common/ledger/rules.h"
#include "common/statements/commit.h"
#include "tests/peer/accomplice.h"

namespace safius::peer {

// A fileserver with a real key that takes single steps of the protocol, with whatever numbers it is
// given. It never answers a recall, and never forgets a key.
class Rogue {
 public:
  // `profile` must outlive it.
  static Result<Rogue> start(const Profile& profile);

  // From now on the accomplice signs the grants, and storaged sees no request.
  void collude(const Accomplice& accomplice) { accomplice_ = &accomplice; }

  const Nonce& nonce() const { return nonce_; }
  const std::set<SymmetricKey>& keys() const { return keys_; }
  // Of its last store or free, and its last commit.
  const Receipt& receipt() const { return receipt_.value(); }
  const std::string& signed_commit() const { return signed_commit_; }

  // Each replaces its connection only on success.
  Result<MountId> connect_to_lhashd(const Nonce& nonce);
  Status connect_to_storaged(const Nonce& nonce);
  Status renew();

  // kDenied unless lhashd grants the lock or shows the idata.
  Result<Idata> lock(InodeNumber inode, LockMode mode, bool hold);
  Status lock_range(InodeNumber inode);
  // Renews, and reconnects to claim the lock whenever it is cut off, until the lock is lost.
  Status sit_on(InodeNumber inode, LockMode mode);
  // Keeps the keys of all epochs.
  Result<FilegroupId> fetch_keys(FilegroupId filegroup, const std::string& name);
  Result<uint32_t> load(const Address& address);

  Status store(InodeNumber inode, FilegroupId filegroup);
  Status free_block(const BlockRef& block);
  Status deposit(const Receipt& receipt) { return send_deposit(*lhashd_, receipt); }
  // Unless the change deletes the inode, it points it at the block that was stored last.
  Status commit(InodeChange change);

  // `source` is zero, or the share that `top` is to move out of.
  Result<FilegroupId> create_share(const std::string& name, InodeNumber top, FilegroupId source);
  Status set_member(FilegroupId filegroup, const std::string& user, Access access);
  Status end_epoch(FilegroupId filegroup);
  Status start_epoch(FilegroupId filegroup, uint32_t epoch);
  Status append_rule(FilegroupId filegroup) { return peer::append_rule(*self_, filegroup, user_); }

  Status replay_request(std::string_view signed_request);
  Status replay_commit(std::string_view signed_commit, const Receipt& receipt);
  // The first of its user's delegations.
  Result<std::string> delegation();
  Status replay_delegation(const std::string& delegation);

  // Adds any entry to a directory that it may write, through a volume manager of its own.
  Status plant(InodeNumber directory, const std::string& name, InodeNumber target, uint32_t mode);

 private:
  Rogue(const Profile& profile, UserId user)
      : self_(&profile), user_(user), nonce_(system_random().make<Nonce>()) {}

  Status tell_lhashd(uint16_t method, const Message& header, std::string_view payload = {});
  Status apply(OperationKind kind, const BlockRef& block);

  const Profile* self_;
  UserId user_;
  Nonce nonce_;
  const Accomplice* accomplice_ = nullptr;
  std::optional<Connection> lhashd_;
  std::optional<StoreStream> stream_;
  std::set<SymmetricKey> keys_;
  BlockRef stored_;
  std::optional<Receipt> receipt_;
  std::string signed_commit_;
  uint64_t last_txid_ = 0;
};

}  // namespace safius::peer
