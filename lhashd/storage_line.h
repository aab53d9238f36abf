#pragma once

#include <chrono>
#include <memory>
#include <string_view>

#include "common/wire/channel.h"
#include "common/wire/rpc_client.h"

namespace safius::lhashd {

struct Core;

inline constexpr Duration kQuickCallTimeout = std::chrono::seconds(30);
// For calls that work through a round of pruning, or more.
inline constexpr Duration kSlowCallTimeout = std::chrono::minutes(10);

// One connection from lhashd to storaged, made when it is first needed and again after it breaks.
// Not thread-safe.
class StorageLine {
 public:
  explicit StorageLine(Core& core) : core_(core) {}

  // Returns the payload of the reply. kUnavailable if storaged does not answer in time, and
  // kInterrupted once lhashd is stopping. A call on a connection that had gone stale is made once
  // more on a new one, so it must be safe to repeat.
  Result<Buffer> call(uint16_t method, const Message& header, Message& reply,
                      std::string_view payload = {}, Duration timeout = kQuickCallTimeout);

 private:
  Result<Frame> exchange(uint16_t method, const Message& header, std::string_view payload,
                         Duration timeout);

  Core& core_;
  std::unique_ptr<RpcClient> client_;
};

}  // namespace safius::lhashd
