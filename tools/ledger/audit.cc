#include "tools/ledger/audit.h"

#include <cmath>

#include "common/wire/operators.pb.h"
#include "nbd_volmgr/backoff.h"

namespace safius::tools {
namespace {

Result<operators::AuditReply> await_audit(const Env& env, const Profile& profile,
                                          const AuditRequest& request) {
  ASSIGN(auto stream, connect_secure(env, profile.credentials, profile.lhashd,
                                     env.clock.now() + kConnectTimeout));
  const auto on_notice = [&](const Frame& notice) {
    operators::AuditReply so_far;
    if (notice.parse(so_far)) request.on_progress(so_far.bytes(), so_far.planned_bytes());
  };
  RpcClient lhashd(env, std::move(stream), 0, {on_notice, [](const Error&) {}});
  operators::AuditCall call;
  call.set_sample_chunks(request.sample_chunks);
  operators::AuditReply reply;
  TRY(lhashd.call(operators::AUDIT, call, reply));
  return reply;
}

}  // namespace

double AuditReport::detection_probability(uint64_t lost_chunks) const {
  if (chunks + lost_chunks > owed_chunks) return 1;
  double log_of_miss = 0;
  for (uint64_t drawn = 0; drawn < chunks; ++drawn) {
    log_of_miss +=
        std::log1p(-static_cast<double>(lost_chunks) / static_cast<double>(owed_chunks - drawn));
  }
  return -std::expm1(log_of_miss);
}

Status AuditReport::outcome() const {
  Status found = outcome_of(findings);
  if (!found && found.error().code == Errc::kCorrupt) return found;
  if (lost_blocks > 0) return fail(Errc::kCorrupt, "storaged has lost {} blocks", lost_blocks);
  if (prune_error) return fail(*prune_error, "pruning failed, so the audit may have missed blocks");
  return found;
}

Result<AuditReport> audit_site(const Env& env, const Profile& profile,
                               const AuditRequest& request) {
  ASSIGN(const operators::AuditReply reply, await_audit(env, profile, request));
  AuditReport report{
      {reply.sequence(), std::nullopt, reply.blocks(), reply.chunks(), reply.bytes(),
       reply.owed_chunks(), reply.planned_bytes(), reply.lost_blocks(), reply.unrecorded_blocks()},
      request.sample_chunks > 0};
  if (!reply.prune_error().empty()) report.prune_error = decode_error(reply.prune_error());
  ASSIGN(const auto lhashd, connect_to_lhashd(env, profile.credentials, profile.lhashd));
  ASSIGN(report.findings, fetch_open_findings(*lhashd));
  TRY(save_proofs(*lhashd, env.disk, request.proof_directory, report.findings));
  return report;
}

}  // namespace safius::tools
