#include "tools/site/servers.h"

#include <algorithm>
#include <optional>

#include "common/log.h"
#include "common/text.h"
#include "tools/site/processes.h"
#include "tools/site/status.h"

namespace safius::tools {
namespace {

// storaged knows no user until lhashd has sent it the rules.
constexpr Duration kTimeToLearnRules = std::chrono::seconds(20);

class Server {
 public:
  Server(const SiteLayout& site, std::string_view name) : site_(site), name_(name) {}
  Server(const Server&) = delete;

  // After a failure, `down` could otherwise miss a server that has yet to take its pid file.
  ~Server() {
    for (Poller poller(kAnswerTimeout); child_ && child_->check_running();) {
      if (is_running(site_.pid_file(name_)).value_or(true) || !poller.pause()) return;
    }
  }

  // Call until it answers: a process that was just killed may keep its lock for a moment.
  Status keep_running() {
    const Status alive = child_ ? child_->check_running() : Status();
    if (child_ && alive) return {};
    ASSIGN(const bool running, is_running(site_.pid_file(name_)));
    if (running) {
      child_.reset();  // it lost to one that an interrupted `up` had started
      return {};
    }
    if (!alive) return fail(Errc::kIo, "{} did not start: {}", name_, alive.error().message);
    ASSIGN(child_,
           Daemon::start({"safius-" + name_,
                          {"--config", site_.config(name_), "--pid-file", site_.pid_file(name_)}},
                         site_.log_file(name_)));
    return {};
  }

  const std::optional<Daemon>& child() const { return child_; }

  Failure silence(const Error& cause) const {
    return fail(Errc::kUnavailable,
                "{} runs, but does not answer: {}; see {}, and try again if it is still starting",
                name_, cause.message, quote(site_.log_file(name_)));
  }

 private:
  const SiteLayout& site_;
  std::string name_;
  std::optional<Daemon> child_;
};

bool is_refusal(const ServerStatus& server) {
  return server.error && server.error->code != Errc::kUnavailable;
}

Result<SiteStatus> wait_for_answers(Server& storaged, Server& lhashd, const Profile& profile,
                                    Duration timeout) {
  const Env env = system_env();
  const Duration patience = std::min(timeout, kAnswerTimeout);
  Instant rules_due = kNever;
  for (Poller poller(timeout);;) {
    TRY(storaged.keep_running());
    TRY(lhashd.keep_running());
    const LhashdStatus first = query_lhashd(env, profile, patience);
    if (is_refusal(first)) return Failure(*first.error);
    if (first.error) {
      if (!poller.pause()) return lhashd.silence(*first.error);
      continue;
    }
    rules_due = std::min(rules_due, env.clock.now() + kTimeToLearnRules);
    // Asking a new storaged too soon would put a false alarm in its log.
    if (first.grants == 0 && env.clock.now() < rules_due && poller.pause()) continue;

    SiteStatus status = query_status(env, profile, patience);
    if (!status.storaged.error && !status.lhashd.error) return status;
    if (is_refusal(status.storaged) && first.grants > 0) {
      return fail(Errc::kDenied,
                  "{}. lhashd admits this user, so check that data-dir in storaged.conf is right, "
                  "that its disk is mounted and that it has not been emptied",
                  status.storaged.error->message);
    }
    if (poller.pause()) continue;
    return status.lhashd.error ? lhashd.silence(*status.lhashd.error)
                               : storaged.silence(*status.storaged.error);
  }
}

Status wait_until_listening(Server& server, const Peer& peer, Duration timeout) {
  for (Poller poller(timeout);;) {
    TRY(server.keep_running());
    Error cause{};
    for (const Endpoint& endpoint : peer.endpoints) {
      const auto stream = system_network().connect(endpoint, system_clock().now() + kAnswerTimeout);
      if (stream) return {};
      cause = stream.error();
    }
    if (!poller.pause()) return server.silence(cause);
  }
}

std::vector<std::string> report_starts(const Server& storaged, const Server& lhashd) {
  std::vector<std::string> started;
  if (storaged.child()) {
    started.emplace_back(kStoraged);
    // Only storaged knows what it found damaged as it started.
    for (const std::string& line : storaged.child()->complaints()) {
      log::warning("storaged: {}", line);
    }
  }
  if (lhashd.child()) started.emplace_back(kLhashd);
  return started;
}

}  // namespace

Result<std::vector<std::string>> start_servers(const SiteLayout& site, const Profile& profile,
                                               Duration timeout) {
  TRY(system_disk().make_directories(site.run()));
  Server storaged(site, kStoraged);
  Server lhashd(site, kLhashd);
  ASSIGN(const SiteStatus status, wait_for_answers(storaged, lhashd, profile, timeout));
  std::vector<std::string> started = report_starts(storaged, lhashd);
  for (const Error& problem : status.problems) log::warning("{}", problem.message);
  return started;
}

Result<std::vector<std::string>> start_servers_without_key(const SiteLayout& site,
                                                           const SiteDetails& details,
                                                           Duration timeout) {
  TRY(system_disk().make_directories(site.run()));
  Server storaged(site, kStoraged);
  Server lhashd(site, kLhashd);
  TRY(wait_until_listening(storaged, details.storaged, timeout));
  TRY(wait_until_listening(lhashd, details.lhashd, timeout));
  return report_starts(storaged, lhashd);
}

Status start_storaged(const SiteLayout& site, const Peer& storaged, Duration timeout) {
  TRY(system_disk().make_directories(site.run()));
  Server server(site, kStoraged);
  return wait_until_listening(server, storaged, timeout);
}

Status stop_servers(const SiteLayout& site, Duration timeout) {
  const Status lhashd = stop_process(kLhashd, site.pid_file(kLhashd), timeout);
  const Status storaged = stop_process(kStoraged, site.pid_file(kStoraged), timeout);
  return lhashd ? storaged : lhashd;
}

}  // namespace safius::tools
