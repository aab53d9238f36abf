#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <unordered_map>
#include <vector>

#include "nbd_volmgr/filegroup.h"
#include "nbd_volmgr/locks/lhash_client.h"

namespace safius {

// A filegroup's key for each epoch, from 1 to the current one.
using FilegroupKeys = std::vector<SymmetricKey>;

// The filegroups that this user can open, and their keys. Thread-safe.
class Keyring {
 public:
  Keyring(const Credentials& self, Random& random, LhashClient& lhashd)
      : self_(self), random_(random), lhashd_(lhashd) {}

  Result<Filegroup> find(const std::string& name);
  Result<std::vector<Filegroup>> list(FilegroupKind kind);
  // Registers a filegroup with a new key. It has no inodes yet.
  Result<Filegroup> create(const std::string& name, FilegroupKind kind, InodeNumber top);

  Result<std::shared_ptr<const FilegroupKeys>> keys_of(FilegroupId filegroup);
  // Null unless keys_of() has succeeded.
  std::shared_ptr<const FilegroupKeys> cached_keys_of(FilegroupId filegroup);

 private:
  const Credentials& self_;
  Random& random_;
  LhashClient& lhashd_;
  std::mutex mutex_;
  std::unordered_map<FilegroupId, std::shared_ptr<const FilegroupKeys>> keys_;
};

}  // namespace safius
