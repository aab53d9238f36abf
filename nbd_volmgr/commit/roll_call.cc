#include "nbd_volmgr/commit/roll_call.h"

#include "common/log.h"
#include "common/wire/repair.pb.h"

namespace safius {
namespace {

constexpr size_t kMostTokensAwaiting = 4096;

}  // namespace

void RollCall::start() {
  worker_.start([this] { run(); });
}

void RollCall::on_notice(const Frame& notice) {
  repair::Token asked;
  if (notice.method != repair::SETTLE || !notice.parse(asked)) return;
  const std::lock_guard lock(mutex_);
  if (tokens_.size() < kMostTokensAwaiting) tokens_.push_back(asked.token());
  asked_.notify_one();
}

void RollCall::run() {
  std::unique_lock lock(mutex_);
  while (!worker_.stopping()) {
    if (tokens_.empty()) {
      clock_.wait_until(asked_, lock, kNever);
      continue;
    }
    const std::vector<uint64_t> tokens = std::exchange(tokens_, {});
    lock.unlock();
    if (const Status answered = answer(tokens); !answered) {
      log::debug("fsck's roll call goes unanswered: {}", answered.error().message);
    }
    lock.lock();
  }
}

Status RollCall::answer(const std::vector<uint64_t>& tokens) {
  TRY(transaction_.await_commit(true));
  // The stores of a lost transaction are owed only by the time that the next one ends.
  TRY(transaction_.await_commit(true));
  TRY(stream_.await_frees());
  for (const uint64_t token : tokens) {
    repair::Token answered;
    answered.set_token(token);
    TRY(lhashd_.exchange(repair::SETTLED, answered));
  }
  return {};
}

}  // namespace safius
