#pragma once

#include <memory>
#include <mutex>
#include <string>

#include "nbd_volmgr/blocks/disputer.h"
#include "nbd_volmgr/commit/committer.h"
#include "nbd_volmgr/commit/roll_call.h"
#include "nbd_volmgr/commit/trimmer.h"
#include "nbd_volmgr/locks/advisory_locks.h"
#include "nbd_volmgr/seen.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius {

// The volume manager's parts for one local log, wired together, and their life cycle. Recovery is
// an ordinary run on a dead fileserver's log: it settles what the log left open, and closes.
struct Fileserver {
  static Result<std::unique_ptr<Fileserver>> start(const Env& env, const Profile& profile,
                                                   const std::string& label);
  // Recovers the profile's dead fileservers. One that cannot be recovered now is logged and left.
  // Fails only if a server is away, lhashd is rolled back, or the caller is interrupted.
  static Status recover_all(const Env& env, const Profile& profile, const std::string& label);

  Fileserver(const Env& env_in, Profile profile_in, std::unique_ptr<LocalLog> log_in,
             const std::string& label);
  ~Fileserver();

  // Finishes reaping, commits, and finishes freeing.
  Status settle();
  Status close();
  void set_observer(CacheObserver* observer);

  const Env env;
  const Profile profile;
  const std::unique_ptr<LocalLog> log;
  Witness witness;
  Disputer disputer;
  BlockCache cache;
  StoragePool storaged;
  BlockLoader loader;
  BlockReader reader;
  StoreStream stream;
  Sealer sealer;
  Transaction transaction;
  LhashClient lhashd;
  Keyring keyring;
  InodeCodec codec;
  InodeTable table;
  AdvisoryLocks advisory_locks;
  Trimmer trimmer;
  RollCall roll_call;
  Committer committer;
  SeenKeeper seen;

 private:
  Status attach();
  Status recover();
  Status settle_deletions();
  Status sign_off();
  Result<std::optional<Receipt>> connect_stream();
  void on_store_failure(const Error& error);
  void start_threads();
  void report_loss(InodeNumber inode);

  bool is_lhashd_behind_ = false;  // it lacks commits that the log has
  std::mutex observer_mutex_;
  CacheObserver* observer_ = nullptr;
};

}  // namespace safius
