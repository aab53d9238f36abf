#include "lhashd/server.h"

#include <thread>

#include "common/limits.h"
#include "common/log.h"
#include "common/text.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/tracked_journal.h"
#include "lhashd/expiry.h"
#include "lhashd/gauges.h"
#include "lhashd/lease_timer.h"
#include "lhashd/level_journal.h"
#include "lhashd/notary/notary.h"
#include "lhashd/reclaim.h"
#include "lhashd/recovery/fallback.h"
#include "lhashd/recovery/self_check.h"
#include "lhashd/roster.h"
#include "lhashd/session.h"

namespace safius::lhashd {
namespace {

constexpr Duration kReopenPause = std::chrono::milliseconds(500);
constexpr Duration kLastCheckpointPatience = std::chrono::seconds(45);
constexpr size_t kMaxParallelCalls = 16;

Failure no_state(const Config& config) {
  return fail(Errc::kNotFound,
              "{} holds no state of lhashd; check state-dir, rebuild a lost state with "
              "`safius-admin recover --config FILE`, or use --init for a new site",
              quote(config.state_dir));
}

Status check_format(Journal& journal, const Config& config) {
  ASSIGN(const auto value, journal.get(key_of(Table::kFormat)));
  if (!value) return no_state(config);
  const std::string directory = quote(config.state_dir);
  if (const auto version = ByteReader(*value).get<uint16_t>(); version != kStateVersion) {
    return fail(Errc::kUnsupported,
                "the state in {} has format version {}, but this lhashd knows only version {}; use "
                "the release that wrote it",
                directory, version, kStateVersion);
  }
  ASSIGN(const auto row, decode_row<FormatRow>(key_of(Table::kFormat), *value));
  if (row.site != config.site) {
    return fail(Errc::kInvalid, "the state in {} is of site {}, not {}; check site and state-dir",
                directory, row.site.hex(), config.site.hex());
  }
  if (const PublicKey& key = config.identity.public_key(); row.server != key) {
    return fail(Errc::kInvalid, "the state in {} was made with the key {}, not {}; check key-file",
                directory, row.server.hex(), key.hex());
  }
  return {};
}

// All that lasts as long as one opening of the journal. The parts stop from the bottom up.
struct Run {
  ~Run() {
    if (core) core->stopping = true;
  }

  std::unique_ptr<TrackedJournal> journal;
  std::unique_ptr<Core> core;
  std::unique_ptr<Notary> notary;
  std::unique_ptr<Auditor> auditor;
  std::unique_ptr<Checkpointer> checkpointer;
  std::unique_ptr<LhashService> service;
  std::unique_ptr<LeaseTimer> timer;
  std::unique_ptr<ExpiryTimer> expiry;
  std::unique_ptr<RpcServer> rpc;
  std::unique_ptr<metrics::Source> gauges;
};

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
    if (run_) run_->checkpointer->finish(kLastCheckpointPatience);
  }

  Status start() {
    ASSIGN(run_, begin_run());
    config_.listen = run_->rpc->endpoints();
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
    auto run = std::make_unique<Run>();
    auto journal =
        open_level_journal(env_.disk, config_.state_dir, false, [this] { raise(failed_); });
    if (!journal && journal.error().code == Errc::kNotFound) return no_state(config_);
    TRY(journal);
    run->journal = std::make_unique<TrackedJournal>(std::move(*journal));
    TRY(check_format(*run->journal, config_));
    TRY(restart_if_accepted(env_, config_, self_, *run->journal));
    run->core = std::make_unique<Core>(env_, config_, self_, *run->journal);
    Core& core = *run->core;
    TRY(core.rules.load());
    TRY(core.evidence.load());
    TRY(core.mounts.load());
    TRY(core.incidents.start());
    ASSIGN(run->notary, Notary::open(core));
    core.notary = run->notary.get();
    core.notary->self_check->reopen = [this] { raise(failed_); };
    ASSIGN(run->checkpointer, Checkpointer::open(core, *run->journal));
    core.checkpointer = run->checkpointer.get();
    TRY(core.sender.start());
    run->notary->start_schedule();
    ASSIGN(run->auditor, Auditor::start(core));
    core.auditor = run->auditor.get();
    {
      const std::lock_guard lock(core.mutex);
      begin_grace(core);
    }
    run->service = std::make_unique<LhashService>(core);
    run->timer = std::make_unique<LeaseTimer>(core);
    run->expiry = std::make_unique<ExpiryTimer>(core);
    const RpcServer::Limits limits{.max_payload_bytes = kMaxLhashPayloadBytes,
                                   .max_parallel_calls = kMaxParallelCalls};
    ASSIGN(run->rpc, RpcServer::start(env_, self_, config_.listen, limits, *run->service));
    run->checkpointer->start_schedule();
    run->gauges = std::make_unique<metrics::Source>(
        [&core](metrics::Gauges& to) { report_gauges(core, to); });
    return run;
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
