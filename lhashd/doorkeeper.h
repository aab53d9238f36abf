#pragma once

#include <mutex>
#include <string>

#include "common/wire/rpc_server.h"

namespace safius::lhashd {

// Tells every caller why this lhashd does not serve just now. Thread-safe.
class Doorkeeper final : public Service {
 public:
  explicit Doorkeeper(std::string reason) : reason_(std::move(reason)) {}

  void set_reason(std::string reason) {
    const std::lock_guard lock(mutex_);
    reason_ = std::move(reason);
  }

  Status admit(const PublicKey&) override {
    const std::lock_guard lock(mutex_);
    return fail(Errc::kUnavailable, "{}", reason_);
  }
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink>) override {
    return nullptr;
  }

 private:
  std::mutex mutex_;
  std::string reason_;
};

}  // namespace safius::lhashd
