#include "lhashd/server.h"

#include <thread>

#include "common/log.h"
#include "common/text.h"
#include "lhashd/roster.h"
#include "lhashd/run.h"
#include "lhashd/state_directory.h"

namespace safius::lhashd {
namespace {

constexpr Duration kReopenPause = std::chrono::milliseconds(500);

}  // namespace

Status initialise(const Env& env, const Config& config, const PublicKey& admin_key,
                  const WrappingKey& admin_wrapping_key) {
  TRY(check_wrapping_key(env.random, admin_wrapping_key));
  const Credentials self{config.site, config.identity};
  ASSIGN(const auto journal, open_level_journal(env.disk, config.state_dir, true, [] {}));
  ASSIGN(const auto format, journal->get(key_of(Table::kFormat)));
  if (format) {
    return fail(Errc::kExists, "{} already holds a state of lhashd; start it without --init",
                quote(config.state_dir));
  }
  Batch batch;
  batch.put(key_of(Table::kFormat),
            encode_row(FormatRow{kStateVersion, config.site, self.identity.public_key()}));
  batch.put(key_of(Table::kTotals), encode_row(TotalsRow{}));
  batch.put(key_of(Table::kLastFilegroup), encode_row(NumberRow{}));
  batch.put(key_of(Table::kGrantedRules), encode_row(NumberRow{}));
  const std::string name = "admin";
  batch.put(key_of(Table::kEnrolment), encode_row(EnrolmentRow{}));
  batch.put(key_of(Table::kKeys, admin_key),
            encode_row(KeyRow{.user = kAdministrator, .name = name}));
  batch.put(key_of(Table::kUsers, kAdministrator),
            encode_row(UserRow{name, {{admin_key, admin_wrapping_key}}}));
  batch.put(party_key(PartyKind::kUser, name),
            encode_row(PartyRow{kAdministrator, admin_key, admin_wrapping_key}));
  RuleBook rules(self, env.clock, *journal);
  return rules.change({RuleEdit::add_signer(admin_key, kAdministrator, 0),
                       RuleEdit::add_signer(self.identity.public_key(), kLhashdUser, 0),
                       RuleEdit::set_access(kCheckpointFilegroup, kLhashdUser, Access::kOwn)},
                      batch);
}

class Server::Impl {
 public:
  Impl(const Env& env, Config config)
      : env_(env), config_(std::move(config)), self_{config_.site, config_.identity} {}

  ~Impl() {
    raise(stopping_);
    if (supervisor_.joinable()) supervisor_.join();
    if (run_) run_->finish();
  }

  Status start() {
    ASSIGN(run_, begin_run());
    config_.listen = run_->endpoints();
    supervisor_ = std::thread([this] { supervise(); });
    return {};
  }

  const std::vector<Endpoint>& endpoints() const { return config_.listen; }

 private:
  void raise(bool& flag) {
    const std::lock_guard lock(mutex_);
    flag = true;
    changed_.notify_all();
  }

  Result<std::unique_ptr<Run>> begin_run() {
    const auto reopen = [this] { raise(failed_); };
    ASSIGN(auto journal, open_state(env_.disk, config_, reopen));
    ASSIGN(const auto place, journal->get(key_of(Table::kGroupPlace)));
    if (place) {
      return fail(Errc::kInvalid,
                  "{} holds the state of a group's member; set etcd, or make it a single lhashd's "
                  "with --dissolve-group",
                  quote(config_.state_dir));
    }
    return Run::begin(env_, config_, self_, std::move(journal), {reopen});
  }

  // Starting over settles a write that is in doubt just as it is settled after a crash.
  Status restart() {
    TRY(check_room_to_reopen(env_.disk, config_.state_dir));
    run_.reset();
    {
      const std::lock_guard lock(mutex_);
      failed_ = false;
    }
    ASSIGN(run_, begin_run());
    log::info("lhashd has restarted with its state opened anew");
    return {};
  }

  void supervise() {
    std::string last_failure;
    std::unique_lock lock(mutex_);
    while (true) {
      changed_.wait(lock, [this] { return stopping_ || failed_ || !run_; });
      if (!stopping_) env_.clock.wait_until(changed_, lock, env_.clock.now() + kReopenPause);
      if (stopping_) return;
      lock.unlock();
      const Status restarted = restart();
      const std::string failure = restarted ? "" : restarted.error().message;
      if (std::exchange(last_failure, failure) != failure && !restarted) {
        log::error("lhashd cannot reopen its state yet: {}", failure);
      }
      lock.lock();
    }
  }

  const Env env_;
  Config config_;
  const Credentials self_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool failed_ = false;
  bool stopping_ = false;
  std::unique_ptr<Run> run_;  // the supervisor's alone, once that runs
  std::thread supervisor_;
};

Result<std::unique_ptr<Server>> Server::start(const Env& env, const Config& config) {
  TRY(check_lease(config.lease));
  if (config.recall_timeout != Duration()) TRY(check_recall_timeout(config.recall_timeout));
  auto impl = std::make_unique<Impl>(env, config);
  TRY(impl->start());
  return std::unique_ptr<Server>(new Server(std::move(impl)));
}

Server::Server(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Server::~Server() = default;

std::vector<Endpoint> Server::endpoints() const { return impl_->endpoints(); }

}  // namespace safius::lhashd
