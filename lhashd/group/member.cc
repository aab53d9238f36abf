#include "lhashd/group/member.h"

#include <thread>

#include "common/log.h"
#include "common/metrics/metrics.h"
#include "common/os/interrupt.h"
#include "common/text.h"
#include "lhashd/doorkeeper.h"
#include "lhashd/group/follower.h"
#include "lhashd/group/leader_service.h"
#include "lhashd/run.h"

namespace safius::lhashd {
namespace {

constexpr Duration kFollowerPause = std::chrono::milliseconds(100);
constexpr Duration kTimeForLastReplies = std::chrono::milliseconds(500);
// The reason for a lost connection changes from try to try.
constexpr Duration kComplaintInterval = std::chrono::seconds(10);

}  // namespace

class GroupMember::Impl {
 public:
  Impl(const Env& env, Config config, GroupSettings settings)
      : env_(env), config_(std::move(config)), settings_(std::move(settings)) {}

  ~Impl() {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    stop_.notify_all();
    if (thread_.joinable()) thread_.join();
  }

  Status start() {
    TRY(follower_.open());
    TRY(open_door());
    thread_ = std::thread([this] { run(); });
    return {};
  }

 private:
  Status open_door() {
    if (door_) return {};
    ASSIGN(door_, RpcServer::start(env_, self_, config_.listen, {}, doorkeeper_));
    return {};
  }

  void pause() {
    std::unique_lock lock(mutex_);
    if (!stopping_) env_.clock.wait_until(stop_, lock, env_.clock.now() + kFollowerPause);
  }

  void run() {
    while (!stopping_) {
      const Result<Follower::Standing> standing = follow();
      Status done = standing.map([](const auto&) {});
      if (standing && standing->is_vacant && standing->is_current &&
          env_.clock.now() >= shy_until_) {
        done = try_to_lead(standing->view);
      }
      if (!done && !stopping_) complain(done.error());
      if (!done || standing->is_current) pause();
    }
  }

  Result<Follower::Standing> follow() {
    const InterruptScope scope([this] { return stopping_.load(); });
    TRY(open_door());
    ASSIGN(Follower::Standing standing, follower_.step());
    const std::string& leader = standing.view.leader;
    const bool is_led = !standing.is_vacant && !leader.empty() && leader != settings_.address;
    const std::string role = is_led ? "follows " + printable(leader) : "waits for a leader";
    doorkeeper_.set_reason("this lhashd " + role);
    if (standing.is_current && std::exchange(last_said_, role) != role)
      log::info("this member {}", role);
    return standing;
  }

  void complain(const Error& error) {
    doorkeeper_.set_reason("this lhashd cannot follow its group; see its log");
    const Instant now = env_.clock.now();
    const bool is_same_outage = error.code == Errc::kUnavailable && now < next_complaint_;
    if (is_same_outage || std::exchange(last_said_, error.message) == error.message) return;
    next_complaint_ = now + kComplaintInterval;
    log::error("this member cannot follow its group: {}", error.message);
  }

  Status try_to_lead(const Board::View& view) {
    // A member whose disk fails must leave the lead to others.
    if (const auto synced = follower_.replica().sync(); !synced) {
      follower_.close();
      return Failure(synced.error());
    }
    const Instant asked = env_.clock.now();
    ASSIGN(const std::optional<Term> term, board_.take_over(view));
    if (!term) return {};
    door_.reset();
    follower_.replica().close_ledger();
    Status led = lead(*term, asked);
    last_said_.clear();
    follower_.close();
    if (led) return {};
    shy_until_ = env_.clock.now() + settings_.takeover_time;
    if (led.error().code == Errc::kCorrupt) follower_.distrust(led.error());
    return led;
  }

  // Fails only if the member could not begin to serve.
  Status lead(Term term, Instant asked) {
    Leadership leadership(env_.clock, board_, settings_.takeover_time, term, asked);
    const GroupJournal::Parts parts{env_,   settings_,  format_,
                                    board_, leadership, follower_.replica()};
    ASSIGN(auto journal, GroupJournal::open(parts));
    LogKeeper keeper(parts);
    std::atomic<Instant> reopening = kNever;
    const Run::Hooks hooks{
        .reopen =
            [&] { reopening = std::min(reopening.load(), env_.clock.now() + kTimeForLastReplies); },
        .wrap_service =
            [&](Service& inner, Core& core) {
              return make_leader_service(inner, core, parts, keeper);
            }};
    ASSIGN(const auto serving, Run::begin(env_, config_, self_, std::move(journal), hooks));
    log::info("this member leads, in term {}", term);
    is_leading_ = true;
    keeper.start();
    while (!stopping_ && leadership.check() && env_.clock.now() < reopening.load()) pause();
    if (const Status current = leadership.check(); !current) {
      log::warning("{}", current.error().message);
    } else if (stopping_) {
      serving->finish();
    }
    leadership.end({Errc::kUnavailable, "it is stopping"});
    is_leading_ = false;
    return {};
  }

  const Env env_;
  const Config config_;
  const GroupSettings settings_;
  const Credentials self_{config_.site, config_.identity};
  const LogFormat format_{self_};
  Board board_{config_.site, settings_};
  Follower follower_{env_, config_, settings_, format_, board_};
  Doorkeeper doorkeeper_{"this lhashd is starting"};
  std::unique_ptr<RpcServer> door_;
  std::string last_said_;
  Instant next_complaint_;
  Instant shy_until_;

  std::mutex mutex_;
  std::condition_variable stop_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> is_leading_ = false;
  const metrics::Source gauges_{[this](metrics::Gauges& to) {
    to.add("group_leader", is_leading_ ? 1 : 0, "Whether this lhashd leads its group");
  }};
  std::thread thread_;
};

Result<std::unique_ptr<GroupMember>> GroupMember::start(const Env& env, const Config& config,
                                                        const GroupSettings& settings) {
  auto impl = std::make_unique<Impl>(env, config, settings);
  TRY(impl->start());
  return std::unique_ptr<GroupMember>(new GroupMember(std::move(impl)));
}

GroupMember::GroupMember(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
GroupMember::~GroupMember() = default;

}  // namespace safius::lhashd
