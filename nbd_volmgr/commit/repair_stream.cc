#include "nbd_volmgr/commit/repair_stream.h"

#include "common/limits.h"
#include "common/statements/grant.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/backoff.h"

namespace safius {
namespace {

constexpr std::string_view kRepairMark = "FSCK";
constexpr Duration kRepairTimeout = std::chrono::seconds(120);

}  // namespace

bool is_repair_stream(const Nonce& nonce) {
  return chars_of(nonce.view()).starts_with(kRepairMark);
}

RepairStream::RepairStream(const Env& env, const Credentials& self, UserId user, Peer storaged)
    : env_(env),
      self_(self),
      storaged_(std::move(storaged)),
      request_{user, self.identity.public_key(), env.random.make<Nonce>()} {
  std::copy(kRepairMark.begin(), kRepairMark.end(), request_.nonce.bytes.begin());
}

Status RepairStream::free_block(const BlockRef& block, uint32_t count) {
  for (; count > 0; --count) {
    request_.operations.push_back({OperationKind::kFree, block});
    if (request_.operations.size() == kMaxBatchOperations) TRY(flush());
  }
  return {};
}

Status RepairStream::connect() {
  const Instant now = env_.clock.now();
  ASSIGN(auto stream, connect_secure(env_, self_, storaged_, now + kConnectTimeout));
  connection_ = std::make_unique<RpcClient>(
      env_, std::move(stream), 0, RpcClient::Handlers{[](const Frame&) {}, [](const Error&) {}});
  storage::OpenStreamCall call;
  call.set_nonce(request_.nonce.str());
  storage::OpenStreamReply reply;
  return connection_->call(storage::OPEN_STREAM, call, reply, now + kRepairTimeout);
}

Status RepairStream::flush() {
  if (request_.operations.empty()) return {};
  if (!connection_) TRY(connect());
  Signed request = Signed::sign(request_.encode(self_.site), self_.identity);
  storage::RequestReply reply;
  const Status sent = connection_->call(storage::REQUEST, storage::RequestCall(), reply,
                                        env_.clock.now() + kRepairTimeout,
                                        Payload::of(std::string(request.bytes())));
  if (!sent) return fail(Errc::kUnavailable, "storaged did not free: {}", sent.error().message);
  ASSIGN(Signed grant, Signed::parse(reply.grant()));
  TRY(Receipt{std::move(request), std::move(grant)}.verify(self_.site, storaged_.key));
  request_.first_count = request_.next_count();
  request_.operations.clear();
  return {};
}

}  // namespace safius
