#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <vector>

#include "common/wire/channel.h"
#include "nbd_volmgr/profile.h"

namespace safius {

// Connections to storaged for calls that change nothing. Each call has a connection to itself and
// runs on the caller's thread, so a read never queues behind stores or waits for a thread switch.
// Thread-safe.
class StoragePool {
 public:
  StoragePool(const Env& env, const Profile& profile) : env_(env), profile_(profile) {}

  // Returns the reply's payload. Waits out outages. Refusals become kIo, since an untrusted
  // server must not choose what error an application sees.
  Result<Buffer> call(uint16_t method, const Message& header, Message& reply);

 private:
  Result<Frame> try_once(uint16_t method, const Message& header);
  Result<std::unique_ptr<Channel>> borrow();
  void give_back(std::unique_ptr<Channel> channel);

  const Env env_;
  const Profile& profile_;
  std::mutex mutex_;
  std::condition_variable returned_;
  std::vector<std::unique_ptr<Channel>> idle_;
  size_t borrowed_ = 0;
};

}  // namespace safius
