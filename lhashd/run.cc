#include "lhashd/run.h"

#include "common/limits.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/tracked_journal.h"
#include "lhashd/expiry.h"
#include "lhashd/gauges.h"
#include "lhashd/lease_timer.h"
#include "lhashd/notary/notary.h"
#include "lhashd/reclaim.h"
#include "lhashd/recovery/fallback.h"
#include "lhashd/recovery/self_check.h"
#include "lhashd/session.h"

namespace safius::lhashd {
namespace {

constexpr Duration kLastCheckpointPatience = std::chrono::seconds(45);
constexpr size_t kMaxParallelCalls = 16;

}  // namespace

// They stop from the bottom up.
struct Run::Parts {
  std::unique_ptr<TrackedJournal> journal;
  std::unique_ptr<Core> core;
  std::unique_ptr<Notary> notary;
  std::unique_ptr<Auditor> auditor;
  std::unique_ptr<Checkpointer> checkpointer;
  std::unique_ptr<LhashService> service;
  std::unique_ptr<Service> wrapped_service;
  std::unique_ptr<LeaseTimer> timer;
  std::unique_ptr<ExpiryTimer> expiry;
  std::unique_ptr<RpcServer> rpc;
  std::unique_ptr<metrics::Source> gauges;
};

Run::Run() : parts_(std::make_unique<Parts>()) {}

Run::~Run() {
  if (parts_->core) parts_->core->stopping = true;
}

Result<std::unique_ptr<Run>> Run::begin(const Env& env, const Config& config,
                                        const Credentials& self,
                                        std::unique_ptr<CuttableJournal> journal,
                                        const Hooks& hooks) {
  std::unique_ptr<Run> run(new Run);
  Parts& parts = *run->parts_;
  parts.journal = std::make_unique<TrackedJournal>(std::move(journal));
  TRY(restart_if_accepted(env, config, self, *parts.journal));
  parts.core = std::make_unique<Core>(env, config, self, *parts.journal);
  Core& core = *parts.core;
  TRY(core.rules.load());
  TRY(core.evidence.load());
  TRY(core.mounts.load());
  TRY(core.incidents.start());
  ASSIGN(parts.notary, Notary::open(core));
  core.notary = parts.notary.get();
  core.notary->self_check->reopen = hooks.reopen;
  ASSIGN(parts.checkpointer, Checkpointer::open(core, *parts.journal));
  core.checkpointer = parts.checkpointer.get();
  TRY(core.sender.start());
  parts.notary->start_schedule();
  ASSIGN(parts.auditor, Auditor::start(core));
  core.auditor = parts.auditor.get();
  {
    const std::lock_guard lock(core.mutex);
    begin_grace(core);
  }
  parts.service = std::make_unique<LhashService>(core);
  parts.timer = std::make_unique<LeaseTimer>(core);
  parts.expiry = std::make_unique<ExpiryTimer>(core);
  const RpcServer::Limits limits{.max_payload_bytes = kMaxLhashPayloadBytes,
                                 .max_parallel_calls = kMaxParallelCalls};
  if (hooks.wrap_service) parts.wrapped_service = hooks.wrap_service(*parts.service, core);
  Service& service = parts.wrapped_service ? *parts.wrapped_service : *parts.service;
  ASSIGN(parts.rpc, RpcServer::start(env, self, config.listen, limits, service));
  parts.checkpointer->start_schedule();
  parts.gauges =
      std::make_unique<metrics::Source>([&core](metrics::Gauges& to) { report_gauges(core, to); });
  return run;
}

std::vector<Endpoint> Run::endpoints() const { return parts_->rpc->endpoints(); }

void Run::finish() { parts_->checkpointer->finish(kLastCheckpointPatience); }

}  // namespace safius::lhashd
