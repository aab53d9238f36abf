#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>
#include <string>

#include "common/statements/mark.h"
#include "common/statements/seal.h"
#include "nbd_volmgr/people/lhash_line.h"
#include "nbd_volmgr/profile.h"
#include "nbd_volmgr/rollback.h"
#include "nbd_volmgr/worker.h"

// What a profile's fileservers last saw, which is what exposes a rolled-back lhashd to fresh ones.
// docs/recovery.md has the layout of the file.
namespace safius {

inline constexpr size_t kMaxSeenMounts = 256;

struct Seen {
  std::string signed_mark;  // these two may be empty
  std::string signed_grant;
  // The last commit of each of the latest mounts in the mark's era, on the fileservers' own word.
  std::map<MountId, uint64_t> txids;
  Mark mark;
  KnownGrant grant;

  static std::string path_in(const std::string& profile) { return profile + "/seen"; }
  // kNotFound if there is no such file; kCorrupt if it is damaged or another site's.
  static Result<Seen> read(Disk& disk, const std::string& path, const ServerKeys& keys);
  // Keeps the later of each part. Returns whether anything changed.
  bool merge(const Seen& other);
};

// Shows lhashd the profile's mark, and returns lhashd's era. kRolledBack if lhashd serves nothing.
// If lhashd has yet to hear from storaged, the answer may take `patience` longer.
Result<uint64_t> show_seen(const Env& env, const Profile& profile, RpcClient& lhashd,
                           Duration patience, Instant deadline);

// kFenced if the chain has restarted since `known`, a grant that a running fileserver has seen.
Status check_same_era(const KnownGrant& known, uint64_t era);

// Keeps the profile's file up to date for one fileserver, beside any number of others. No other
// work waits for it, and a failure is only logged. Thread-safe.
class SeenKeeper {
 public:
  struct Progress {
    MountId mount{};
    uint64_t txid = 0;
  };

  // The arguments must outlive it.
  SeenKeeper(const Env& env, const Profile& profile, LhashLine& lhashd,
             std::function<Progress()> progress)
      : env_(env), profile_(profile), lhashd_(lhashd), progress_(std::move(progress)) {}

  // Records at once, and then every few seconds, on a thread of its own.
  void start();
  void stop() { worker_.stop(); }
  // Durable on return. It waits while lhashd is away.
  void record();

 private:
  Result<Seen> ask();
  Status save(const Seen& news);

  const Env env_;
  const Profile& profile_;
  LhashLine& lhashd_;
  const std::function<Progress()> progress_;
  std::mutex mutex_;
  std::condition_variable wake_;
  Seen saved_;
  bool has_warned_ = false;
  Worker worker_{mutex_, wake_};
};

}  // namespace safius
