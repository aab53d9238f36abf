#include "tools/site/status.h"

#include <algorithm>

#include "common/os/interrupt.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/rollback.h"
#include "nbd_volmgr/seen.h"
#include "tools/ledger/disputes.h"
#include "tools/site/server_link.h"

namespace safius::tools {
namespace {

std::string endpoints_of(const Peer& server) {
  std::string text;
  for (const Endpoint& endpoint : server.endpoints) {
    if (!text.empty()) text += ", ";
    text += endpoint.str();
  }
  return text;
}

const char* state_of(const lhash::StatusReply::Mount& mount) {
  if (mount.lapsed()) return "lapsed";
  return mount.connected() ? "connected" : "disconnected";
}

class Query {
 public:
  Query(const Env& env, const Profile& profile, Duration timeout)
      : env_(env), profile_(profile), timeout_(timeout), status_{profile.credentials.site} {}

  // lhashd goes first: a grant that it has by then cannot be ahead of an honest storaged.
  SiteStatus run() && {
    record(profile_.lhashd, status_.lhashd, ask_lhashd());
    record(profile_.storaged, status_.storaged, ask_storaged());
    return std::move(status_);
  }

  LhashdStatus run_for_lhashd() && {
    record(profile_.lhashd, status_.lhashd, ask_lhashd());
    return std::move(status_.lhashd);
  }

 private:
  void record(const Peer& server, ServerStatus& status, const Status& answered) {
    status.endpoint = endpoints_of(server);
    if (answered) return;
    status.error = answered.error();
    const std::string& cause = answered.error().message;
    const bool names_server = cause.find(server.name) != std::string::npos;
    status_.problems.push_back(
        {Errc::kUnavailable, names_server ? cause : fmt::format("{}: {}", server.name, cause)});
  }

  KnownGrant read_grant(const Peer& sender, const std::string& bytes) {
    const auto grant = KnownGrant::parse(status_.site, profile_.storaged.key, bytes);
    if (grant) return *grant;
    // lhashd checks grants against the key that it pins, so this is a setting and no misbehaviour.
    if (&sender == &profile_.lhashd && grant.error().code == Errc::kDenied) {
      status_.problems.push_back(
          {Errc::kUnavailable, fmt::format("lhashd and this profile disagree on storaged-key: {}",
                                           grant.error().message)});
      return {};
    }
    status_.problems.push_back({Errc::kCorrupt, fmt::format("{} showed a false grant: {}",
                                                            sender.name, grant.error().message)});
    return {};
  }

  Status ask_lhashd() {
    const Instant deadline = env_.clock.now() + timeout_;
    ASSIGN(const auto link, connect_to(env_, profile_.credentials, profile_.lhashd, deadline));
    const auto shown = show_seen(env_, profile_, *link, timeout_ / 4, deadline);
    if (!shown && shown.error().code == Errc::kRolledBack)
      status_.problems.push_back(shown.error());
    lhash::StatusReply reply;
    TRY(link->call(lhash::STATUS, lhash::Empty(), reply, deadline));
    status_.lhashd = {{},
                      reply.user(),
                      reply.inodes(),
                      reply.orphans(),
                      reply.grants(),
                      reply.lock_calls(),
                      reply.commits(),
                      reply.signatures(),
                      reply.evidence_bytes(),
                      reply.sealed_sequence(),
                      reply.last_prune_seconds(),
                      reply.last_audit_seconds(),
                      reply.last_checkpoint_seconds(),
                      reply.open_findings(),
                      reply.open_verdicts()};
    for (const auto& mount : reply.mounts()) {
      status_.lhashd.fileservers.push_back({mount.id(), mount.user(), mount.label(),
                                            state_of(mount), mount.locks(), mount.last_txid(),
                                            printable(mount.fault())});
    }
    status_.lhashd.fault = printable(reply.fault());
    known_ = read_grant(profile_.lhashd, reply.latest_grant());
    return {};
  }

  Status ask_storaged() {
    const Instant deadline = env_.clock.now() + timeout_;
    ASSIGN(const auto link, connect_to(env_, profile_.credentials, profile_.storaged, deadline));
    storage::StatusReply reply;
    TRY(link->call(storage::STATUS, storage::StatusCall(), reply, deadline));
    const KnownGrant head = read_grant(profile_.storaged, reply.head_grant());
    status_.storaged = {{},
                        head.sequence,
                        reply.blocks(),
                        reply.block_bytes(),
                        reply.references(),
                        reply.packs(),
                        reply.pack_bytes(),
                        reply.capacity_bytes(),
                        reply.available_bytes(),
                        reply.held_blocks(),
                        reply.held_bytes(),
                        reply.checkpoint_bytes(),
                        reply.evidence_bytes()};
    status_.storaged.fault = printable(reply.fault());
    KnownGrant cited = head;
    Position sealed;
    if (known_.sequence != 0 && head.sequence > known_.sequence) {
      ASSIGN(cited, fetch_known_link(*link, deadline, sealed));
    }
    if (const Status current = check_not_rolled_back(known_, head, cited, sealed); !current) {
      status_.problems.push_back(current.error());
    }
    return {};
  }

  // A stream that signs nothing leaves no trace.
  Result<KnownGrant> fetch_known_link(RpcClient& link, Instant deadline, Position& sealed) {
    storage::OpenStreamCall call;
    call.set_nonce(env_.random.make<Nonce>().str());
    call.set_cited_sequence(known_.sequence);
    storage::OpenStreamReply reply;
    TRY(link.call(storage::OPEN_STREAM, call, reply, deadline));
    const ServerKeys keys{status_.site, profile_.storaged.key, profile_.lhashd.key};
    // A false seal excuses nothing.
    sealed = Seal::verify_countersigned(keys, reply.seal()).value_or(Seal()).position;
    return read_grant(profile_.storaged, reply.cited_grant());
  }

  const Env& env_;
  const Profile& profile_;
  Duration timeout_;
  SiteStatus status_;
  KnownGrant known_;
};

InterruptScope give_up_after(Clock& clock, Duration timeout) {
  return InterruptScope(
      [&clock, deadline = clock.now() + timeout] { return clock.now() > deadline; });
}

bool shows_rollback(const SiteStatus& status) {
  return std::any_of(status.problems.begin(), status.problems.end(),
                     [](const Error& problem) { return problem.code == Errc::kRolledBack; });
}

// Whatever comes of these disputes is in the findings afterwards.
Status open_disputes(const Env& env, const Profile& profile, const SiteStatus& status,
                     Duration timeout) {
  const InterruptScope in_time = give_up_after(env.clock, timeout);
  ASSIGN(const auto lhashd, connect_to_lhashd(env, profile.credentials, profile.lhashd));
  ASSIGN(const std::vector<Finding> findings, fetch_open_findings(*lhashd));
  const auto is_about_chain = [](const Finding& finding) { return !finding.block; };
  if (shows_rollback(status) || std::any_of(findings.begin(), findings.end(), is_about_chain)) {
    TRY(ask_about(*lhashd, std::nullopt));
  }
  for (const Finding& finding : findings) {
    if (finding.block && finding.proof_bytes == 0) TRY(ask_about(*lhashd, finding.block));
  }
  return {};
}

Result<std::vector<Finding>> list_open_findings(const Env& env, const Profile& profile,
                                                Duration timeout) {
  const InterruptScope in_time = give_up_after(env.clock, timeout);
  ASSIGN(const auto lhashd, connect_to_lhashd(env, profile.credentials, profile.lhashd));
  return fetch_open_findings(*lhashd);
}

// `status` is no older than `findings`, so a verdict that they lack has not merely been mended.
void add_findings(SiteStatus& status, std::vector<Finding> findings) {
  if (const Status outcome = outcome_of(findings); !outcome) {
    status.problems.push_back(outcome.error());
  }
  const auto is_verdict = [](const Finding& finding) { return finding.proof_bytes > 0; };
  if (std::cmp_greater(status.lhashd.open_verdicts,
                       std::count_if(findings.begin(), findings.end(), is_verdict))) {
    status.problems.push_back(
        {Errc::kCorrupt, "lhashd has further verdicts, which the administrator can list"});
  }
  status.findings = std::move(findings);
}

// Another user's fileserver could say anything, so its word does not make the site unhealthy.
void add_faults(SiteStatus& status) {
  const auto add = [&](std::string_view party, const std::string& fault) {
    if (fault.empty()) return;
    status.problems.push_back({Errc::kUnavailable, fmt::format("{} is stuck: {}", party, fault)});
  };
  add("storaged", status.storaged.fault);
  add("lhashd", status.lhashd.fault);
  for (const FileserverStatus& one : status.lhashd.fileservers) {
    if (one.user == status.lhashd.user) add(fmt::format("fileserver {}", one.id), one.fault);
  }
}

}  // namespace

Status SiteStatus::verdict() const {
  if (problems.empty()) return {};
  Error all{Errc::kUnavailable, ""};
  for (const Error& problem : problems) {
    if (problem.code != Errc::kUnavailable) all.code = problem.code;
    if (!all.message.empty()) all.message += "; ";
    all.message += problem.message;
  }
  return Failure(all);
}

SiteStatus query_status(const Env& env, const Profile& profile, Duration timeout) {
  return Query(env, profile, timeout).run();
}

SiteStatus examine_site(const Env& env, const Profile& profile, Duration timeout) {
  SiteStatus status = query_status(env, profile, timeout);
  add_faults(status);
  if (status.lhashd.error || (status.lhashd.open_findings == 0 && !shows_rollback(status))) {
    return status;
  }
  if (!status.storaged.error) (void)open_disputes(env, profile, status, timeout);
  Result<std::vector<Finding>> findings = list_open_findings(env, profile, timeout);
  if (LhashdStatus now = query_lhashd(env, profile, timeout); !now.error) {
    status.lhashd = std::move(now);
  }
  if (!findings) {
    status.problems.push_back(
        {Errc::kUnavailable, "lhashd did not list its findings: " + findings.error().message});
  }
  add_findings(status, std::move(findings).value_or(std::vector<Finding>()));
  return status;
}

LhashdStatus query_lhashd(const Env& env, const Profile& profile, Duration timeout) {
  return Query(env, profile, timeout).run_for_lhashd();
}

}  // namespace safius::tools
