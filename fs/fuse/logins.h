#pragma once

#include <atomic>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "fs/fuse/mount_context.h"
#include "fs/login.h"

namespace safius::fs {

// One local uid's use of one user's context, from login to logout.
struct Seat {
  uint32_t number = 0;  // marks its open files; 0 on a mount that is not shared
  std::string user;
  PublicKey delegate;
  std::shared_ptr<MountContext> context;
  std::atomic<bool> is_vacated = false;
};

// Whom a mount serves. With a user's profile it serves every uid as that user. With a host's it is
// shared, and serves each uid that has logged in as the user whom it logged in as. Thread-safe.
class Logins {
 public:
  // Starts the one fileserver of a mount that is not shared.
  static Result<std::unique_ptr<Logins>> open(const Env& env, const Profile& profile,
                                              const std::string& share, const std::string& job,
                                              StopSignal& stop);

  Kernel& kernel() { return kernel_; }
  const SiteId& site() const { return profile_.credentials.site; }
  const PublicKey& key() const { return profile_.credentials.identity.public_key(); }
  bool is_shared() const { return profile_.is_host; }
  bool is_snapshot() const { return !profile_.snapshot.empty(); }

  // Null if the uid has not logged in, or has logged out since it was given `number`.
  std::shared_ptr<Seat> seat_of(uint32_t uid);
  std::shared_ptr<Seat> seat_numbered(uint32_t number);

  // Replaces the uid's earlier login. Without a token, the caller has checked that root asks.
  Status log_in(uint32_t uid, const std::string& user, const std::optional<LoginToken>& token);
  Status log_out(uint32_t uid);
  std::vector<Login> list();

  // Commits what `uid` can have written; for root, everything.
  Status flush(uint32_t uid);
  // For when no request can come any more: stops sending the kernel messages, and then commits and
  // closes every fileserver.
  void leave_kernel();
  Status close();

 private:
  Logins(const Env& env, Profile profile, std::string share, std::string job,
         VolumeManager* sole_manager, StopSignal& stop);

  Result<std::shared_ptr<MountContext>> make_context(std::unique_ptr<VolumeManager> manager);
  std::vector<std::shared_ptr<MountContext>> contexts();
  // Takes a seat that is no longer listed.
  Status vacate(std::shared_ptr<Seat> seat);
  std::shared_ptr<Seat> unlist(uint32_t uid);

  const Env env_;
  const Profile profile_;
  const std::string share_;
  const std::string job_;
  Kernel kernel_;
  std::shared_ptr<Seat> sole_seat_;

  std::mutex mutex_;
  std::condition_variable turn_ended_;
  bool is_changing_ = false;  // logins and logouts take turns
  std::map<uint32_t, std::shared_ptr<Seat>> by_uid_;
  std::map<uint32_t, std::shared_ptr<Seat>> by_number_;
  uint32_t last_number_ = 0;

  class Turn;
};

// An open file's handle carries its seat's number above these bits.
inline constexpr unsigned kSeatShift = 40;

}  // namespace safius::fs
