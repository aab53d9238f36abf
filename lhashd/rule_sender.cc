#include "lhashd/rule_sender.h"

#include "common/limits.h"
#include "common/log.h"
#include "common/os/interrupt.h"
#include "common/text.h"
#include "common/wire/storage.pb.h"

namespace safius::lhashd {
namespace {

using std::chrono::milliseconds;

constexpr Duration kFirstRetry = milliseconds(10);
constexpr Duration kSlowestRetry = milliseconds(200);
constexpr Duration kRetryAfterRefusal = std::chrono::seconds(5);
constexpr Duration kCallTimeout = std::chrono::seconds(30);
constexpr size_t kMaxWaiters = 4096;

Failure rolled_back(std::string_view what, uint64_t found, uint64_t held) {
  return fail(Errc::kRolledBack,
              "storaged was rolled back: it is at {} {}, but lhashd holds its grant for {}; put "
              "the latest copy of the store back, or run `safius-admin accept-loss`",
              what, found, held);
}

}  // namespace

RuleSender::RuleSender(const Env& env, const Credentials& self, Peer storaged, Journal& journal,
                       RuleBook& rules, Evidence& evidence)
    : env_(env),
      self_(self),
      storaged_(std::move(storaged)),
      journal_(journal),
      rules_(rules),
      evidence_(evidence) {}

RuleSender::~RuleSender() {
  stopping_ = true;
  wake();
  if (thread_.joinable()) thread_.join();
}

Status RuleSender::start() {
  ASSIGN(const auto row, read_row<NumberRow>(journal_, key_of(Table::kGrantedRules)));
  granted_ = row.value;
  thread_ = std::thread([this] { run(); });
  return {};
}

void RuleSender::wake() {
  const std::lock_guard lock(mutex_);
  work_.notify_all();
}

Status RuleSender::when_granted(uint64_t incarnation, Waiter waiter) {
  const std::lock_guard lock(mutex_);
  if (incarnation <= granted_) {
    waiter({});
    return {};
  }
  if (waiting_.size() >= kMaxWaiters) {
    return fail(Errc::kLimit, "{} calls already wait for storaged; check that it runs",
                kMaxWaiters);
  }
  waiting_.emplace(incarnation, Waiting{attempts_ + 1, std::move(waiter)});
  work_.notify_all();
  return {};
}

void RuleSender::run() {
  const InterruptScope scope([this] { return stopping_.load(); });
  Duration pause = kFirstRetry;
  std::unique_lock lock(mutex_);
  while (true) {
    work_.wait(lock, [this] { return stopping_ || granted_ < rules_.incarnation(); });
    if (stopping_) return;
    const uint64_t attempt = ++attempts_;
    lock.unlock();
    const Status sent = send_pending();
    lock.lock();
    if (sent || stopping_) {
      pause = kFirstRetry;
      last_failure_.clear();
      continue;
    }
    report_failure(sent.error(), attempt);
    const bool refused = sent.error().code != Errc::kUnavailable;
    if (refused && !waiting_.empty()) continue;
    env_.clock.wait_until(work_, lock, env_.clock.now() + (refused ? kRetryAfterRefusal : pause));
    pause = std::min(pause * 2, kSlowestRetry);
  }
}

void RuleSender::report_failure(const Error& error, uint64_t attempt) {
  const bool is_news = std::exchange(last_failure_, error.message) != error.message;
  if (error.code == Errc::kUnavailable) {
    if (is_news) log::warning("rule change {} must wait: {}", granted_ + 1, error.message);
    return;
  }
  if (is_news) log::error("rule change {} is held back: {}", granted_ + 1, error.message);
  std::erase_if(waiting_, [&](const auto& entry) {
    if (entry.second.first_attempt > attempt) return false;
    entry.second.waiter(Failure(error));
    return true;
  });
}

Status RuleSender::send_pending() {
  TRY(journal_.writable());
  ASSIGN(auto stream, connect_secure(env_, self_, storaged_, deadline()));
  Channel channel(std::move(stream), 0);
  TRY(check_head(channel));
  while (granted_ < rules_.incarnation()) {
    TRY(send_change(channel, granted_ + 1));
    const std::lock_guard lock(mutex_);
    const auto end = waiting_.upper_bound(++granted_);
    for (auto entry = waiting_.begin(); entry != end; ++entry) entry->second.waiter({});
    waiting_.erase(waiting_.begin(), end);
  }
  return {};
}

// A change appended to a rolled-back chain would fork it.
Status RuleSender::check_head(Channel& channel) {
  const uint64_t held = evidence_.latest().sequence;  // read first: the head can only rise after
  ASSIGN(const Frame frame, channel.round_trip(storage::STATUS, storage::StatusCall(), deadline()));
  storage::StatusReply reply;
  TRY(frame.parse(reply));
  uint64_t head = 0;
  if (!reply.head_grant().empty()) {
    ASSIGN(const Signed statement, Signed::parse(reply.head_grant()));
    ASSIGN(const Grant grant, Grant::verify(self_.site, storaged_.key, statement));
    head = grant.sequence;
    if (head >= held) TRY(evidence_.check(grant, statement));
  }
  // Another storaged may have taken its bucket over.
  if (head < held && !reply.fault().empty()) {
    return fail(Errc::kUnavailable, "storaged: {}", printable(reply.fault()));
  }
  if (head < held) return rolled_back("sequence number", head, held);
  if (reply.rules_incarnation() < granted_) {
    return rolled_back("rule change", reply.rules_incarnation(), granted_);
  }
  if (reply.rules_incarnation() > granted_ + 1) {
    return fail(Errc::kRolledBack,
                "lhashd was rolled back: storaged is at rule change {}, but lhashd has sent {} at "
                "most; put the latest copy of lhashd's state back, or run `safius-admin recover`",
                reply.rules_incarnation(), granted_ + 1);
  }
  return {};
}

Status RuleSender::send_change(Channel& channel, uint64_t incarnation) {
  ASSIGN(Signed change, rules_.signed_change(incarnation));
  storage::AppendRuleCall call;
  call.set_rule_change(std::string(change.bytes()));
  ASSIGN(const Frame frame, channel.round_trip(storage::APPEND_RULE, call, deadline()));
  storage::AppendRuleReply reply;
  TRY(frame.parse(reply));
  ASSIGN(Signed statement, Signed::parse(reply.grant()));
  VerifiedReceipt link{{std::move(change), std::move(statement)}, {}};
  ASSIGN(link.grant, link.receipt.verify(self_.site, storaged_.key));
  Batch batch;
  batch.put(key_of(Table::kGrantedRules), encode_row(NumberRow{incarnation}));
  batch.put(key_of(Table::kRuleSequences, incarnation), encode_row(NumberRow{link.grant.sequence}));
  return evidence_.keep({&link, 1}, batch);
}

Instant RuleSender::deadline() const { return env_.clock.now() + kCallTimeout; }

}  // namespace safius::lhashd
