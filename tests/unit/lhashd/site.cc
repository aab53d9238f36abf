#include "tests/unit/lhashd/site.h"

#include <thread>

#include "common/log.h"
#include "common/wire/storage.pb.h"

namespace safius::lhashd {
namespace {

using namespace std::chrono_literals;

class ChainSession final : public ServerSession {
 public:
  ChainSession(Chain& chain, std::shared_ptr<ClientLink> link)
      : chain_(chain), link_(std::move(link)) {}

  Status handle(const Frame& frame, Turn& /*turn*/) override {
    if (frame.method == storage::STATUS) {
      storage::StatusReply reply;
      const std::vector<Receipt> links = chain_.links();
      if (!links.empty()) reply.set_head_grant(std::string(links.back().grant.bytes()));
      reply.set_rules_incarnation(chain_.rule_changes().size());
      link_->post_reply(frame.method, frame.id, reply);
      return {};
    }
    if (frame.method != storage::APPEND_RULE) return fail(Errc::kUnsupported, "no such method");
    storage::AppendRuleCall call;
    TRY(frame.parse(call));
    ASSIGN(const Signed change, Signed::parse(call.rule_change()));
    storage::AppendRuleReply reply;
    reply.set_grant(std::string(chain_.append(change).grant.bytes()));
    link_->post_reply(frame.method, frame.id, reply);
    return {};
  }

 private:
  Chain& chain_;
  std::shared_ptr<ClientLink> link_;
};

Endpoint socket_at(const std::string& path) { return must(Endpoint::parse("unix:" + path)); }

}  // namespace

void eventually(const std::function<bool()>& done) {
  const Instant deadline = system_clock().now() + 60s;
  while (!done()) {
    if (system_clock().now() > deadline) throw std::runtime_error("a condition never came true");
    std::this_thread::sleep_for(1ms);
  }
}

WallTime SkippingClock::wall_time() {
  WallTime time = system_clock().wall_time();
  time.seconds += skipped_.load() / 1s;
  return time;
}

// Only the lease timer waits for minutes. It is woken often, to look at the time.
void SkippingClock::wait_until(std::condition_variable& condition,
                               std::unique_lock<std::mutex>& lock, Instant deadline) {
  if (deadline != kNever && deadline > now() + 5min) timer_ = &condition;
  if (timer_ == &condition) {
    ++ticks_;
    deadline = now() + 1ms;
  }
  system_clock().wait_until(condition, lock, deadline - skipped_.load());
}

void SkippingClock::pass(Duration duration) {
  for (; duration > Duration(); duration -= kLease / 4) jump(std::min(duration, kLease / 4));
}

void SkippingClock::jump(Duration duration) {
  const auto await_whole_tick = [this] {
    const uint64_t target = ticks_ + 2;
    eventually([&] { return ticks_ >= target; });
  };
  await_whole_tick();
  skip(duration);
  await_whole_tick();
}

Receipt Chain::append(const Signed& subject) {
  const std::lock_guard lock(mutex_);
  for (const Receipt& link : links_) {
    if (link.subject.digest() == subject.digest()) return link;
  }
  const Digest previous = links_.empty() ? Digest{} : links_.back().grant.digest();
  return links_.emplace_back(forge(subject, links_.size() + 1, previous));
}

Receipt Chain::forge(const Signed& subject, uint64_t sequence, const Digest& previous) const {
  const Grant grant{identity_.public_key(), sequence, previous, subject.digest(), {}};
  return {subject, Signed::sign(grant.encode(site_), identity_)};
}

std::vector<Receipt> Chain::links() {
  const std::lock_guard lock(mutex_);
  return links_;
}

void Chain::replace(std::vector<Receipt> links) {
  const std::lock_guard lock(mutex_);
  links_ = std::move(links);
}

std::vector<Receipt> Chain::rule_changes() {
  std::vector<Receipt> changes = links();
  std::erase_if(changes, [](const Receipt& link) {
    return ByteReader(link.subject.body()).get<Kind>() != Kind::kRuleChange;
  });
  return changes;
}

std::unique_ptr<ServerSession> Chain::open_session(std::shared_ptr<ClientLink> link) {
  return std::make_unique<ChainSession>(*this, std::move(link));
}

SyncGate::SyncGate(FaultyDisk& disk) {
  disk.set_hook([state = state_](FaultyDisk::Action action, const std::string& path) {
    if (action == FaultyDisk::Action::kSync && path.ends_with(".log")) {
      state->arrived = true;
      eventually([&] { return state->open.load(); });
    }
    return Status();
  });
}

void SyncGate::await_arrival() const {
  eventually([this] { return state_->arrived.load(); });
}

Site::Site()
    : config{.site = system_random().make<SiteId>(),
             .identity = Identity::generate(system_random()),
             .state_dir = directory / "state",
             .listen = {socket_at(directory / "lhashd.sock")},
             .storaged = {socket_at(directory / "storaged.sock")},
             .storaged_key = storaged.public_key(),
             .lease = kLease},
      chain(config.site, storaged) {
  log::to_callback([this](log::Level, std::string_view line) {
    const std::lock_guard lock(log_mutex_);
    log_.append(line).append("\n");
  });
  must(initialise(env(), config, admin.public_key(), admin.wrapping_key()));
  start_storaged();
  start();
}

Site::~Site() {
  stop();
  stop_storaged();
  log::to_callback([](log::Level, std::string_view) {});
}

void Site::start() { server = must(Server::start(env(), config)); }

void Site::restart() {
  disk.cut_power_after(0);
  stop();
  disk.restore_power();
  start();
}

void Site::start_storaged() {
  storaged_ =
      must(RpcServer::start(system_env(), {config.site, storaged}, config.storaged, {}, chain));
}

bool Site::logged(std::string_view words) {
  const std::lock_guard lock(log_mutex_);
  return log_.find(words) != std::string::npos;
}

}  // namespace safius::lhashd
