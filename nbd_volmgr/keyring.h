#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <unordered_map>

#include "nbd_volmgr/filegroup.h"
#include "nbd_volmgr/locks/lhash_client.h"
#include "nbd_volmgr/people/key_chain.h"

namespace safius {

// The filegroups that this user can open, and their keys. What lhashd said of a filegroup is
// "checked" until the mount next attaches, since lhashd ends the connection that asked when it
// ends the epoch or takes access away. A refusal is never taken as checked. Keys, once known, are
// kept. Thread-safe.
class Keyring {
 public:
  Keyring(const Env& env, const Credentials& self, LhashClient& lhashd)
      : clock_(env.clock), random_(env.random), self_(self), lhashd_(lhashd) {}

  // Registers a filegroup with a new key. It has no inodes yet; with a `source`, they move in.
  Result<Filegroup> create(const std::string& name, FilegroupKind kind, InodeNumber top,
                           Codec codec, FilegroupId source = {});
  Status finish_move(FilegroupId filegroup);

  // As VolumeManager's filegroup(), refresh_filegroup() and check_writable().
  Result<Filegroup> describe(FilegroupId filegroup);
  Result<Filegroup> refresh(FilegroupId filegroup);
  Status check_writable(FilegroupId filegroup);
  // Never asks lhashd: kNone while it is unchecked, since the owner may have turned it off.
  Codec codec_of(FilegroupId filegroup);
  // Always asks lhashd.
  Result<std::set<FilegroupId>> find_unwritable(const std::set<FilegroupId>& filegroups);

  // Asks lhashd unless `epoch` is known, or with 0 any epoch. kCorrupt if its key does not open.
  // The keys lack an epoch that has not started.
  Result<std::shared_ptr<const FilegroupKeys>> keys_of(FilegroupId filegroup, uint32_t epoch = 0);
  // Null unless the keys have been fetched.
  std::shared_ptr<const FilegroupKeys> cached_keys_of(FilegroupId filegroup);
  // Makes the last cached key one whose epoch no barrier had ended when this was called, starting
  // an epoch if need be. The inner error says why nothing can be sealed; the outer is worth a new
  // try.
  Result<Status> prepare_to_seal(FilegroupId filegroup);

 private:
  struct Known {
    uint64_t attachment = 0;       // the LhashClient::attachments() in which it was asked for
    std::optional<Error> refusal;  // lhashd's
    Filegroup filegroup;
    bool has_epoch_ended = false;
    std::shared_ptr<const FilegroupKeys> keys;

    bool has_key(uint32_t epoch) const;
    bool is_writable() const {
      return !refusal && filegroup.access >= Access::kWrite && has_key(filegroup.key_epoch);
    }
    Status check_writable() const;
  };

  Known cached(FilegroupId filegroup);
  bool is_checked(const Known& known) const;
  // Fails only if lhashd has not had its say.
  Result<Known> fetch(FilegroupId filegroup);
  void remember(FilegroupId filegroup, const Known& known);

  Clock& clock_;
  Random& random_;
  const Credentials& self_;
  LhashClient& lhashd_;
  std::mutex mutex_;
  std::unordered_map<FilegroupId, Known> known_;
};

}  // namespace safius
