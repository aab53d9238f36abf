#include "nbd_volmgr/people/lhash_line.h"

#include <utility>

#include "nbd_volmgr/backoff.h"

namespace safius {
namespace {

// A call that takes a right away may have to wait out a lease.
constexpr Duration kAnswerTimeout = std::chrono::minutes(5);

class DirectLine final : public LhashLine {
 public:
  DirectLine(const Env& env, std::unique_ptr<Stream> stream)
      : clock_(env.clock),
        client_(env, std::move(stream), 0, {[](const Frame&) {}, [](const Error&) {}}) {}

  Status call(uint16_t method, const Message& header, Message& reply,
              const Payload& payload) override {
    return client_.call(method, header, reply, clock_.now() + kAnswerTimeout, payload);
  }

 private:
  Clock& clock_;
  RpcClient client_;
};

}  // namespace

Result<std::unique_ptr<LhashLine>> connect_to_lhashd(const Env& env, const Credentials& self,
                                                     const Peer& lhashd) {
  ASSIGN(auto stream, connect_secure(env, self, lhashd, env.clock.now() + kConnectTimeout));
  return std::make_unique<DirectLine>(env, std::move(stream));
}

}  // namespace safius
