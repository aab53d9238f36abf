#pragma once

#include <condition_variable>
#include <deque>
#include <map>
#include <mutex>

#include "nbd_volmgr/profile.h"
#include "nbd_volmgr/worker.h"

namespace safius {

// Asks lhashd, in the background, to challenge storaged for what a fileserver found wrong. Asking
// is never held against the asker, so a block that was only freed meanwhile does no harm.
//
// At most 64 disputes are waiting or were sent in the last ten seconds. Repeats of those are
// dropped, and so are further ones, which an audit finds. Thread-safe.
class Disputer {
 public:
  // `profile` must outlive it.
  Disputer(const Env& env, const Profile& profile) : env_(env), profile_(profile) {}
  // Sends what is waiting, for up to ten seconds, unless lhashd is away.
  ~Disputer();

  // Neither waits for a server.
  void dispute_block(const Address& block);
  void dispute_chain() { dispute_block({}); }

 private:
  void run();
  Status send(const Address& block);

  const Env env_;
  const Profile& profile_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Address> waiting_;           // the first is being sent; zeros stand for the chain
  std::map<Address, Instant> repeat_at_;  // kNever while it is waiting
  bool is_closing_ = false;
  Worker worker_{mutex_, changed_};
};

}  // namespace safius
