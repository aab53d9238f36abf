#include <cstdio>
#include <string>
#include <vector>

#include "common/log.h"
#include "common/metrics/exporter.h"
#include "common/options.h"
#include "common/os/process.h"
#include "common/service/capabilities.h"
#include "common/service/config_file.h"
#include "common/service/supervisor.h"
#include "common/text.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/server.h"

namespace safius::lhashd {
namespace {

constexpr std::string_view kUsage =
    "Usage: safius-lhashd --config FILE [OPTION...]\n"
    "       safius-lhashd --config FILE --init --admin-key HEX --admin-wrapping-key HEX\n"
    "Keeps a SAFIUS site's locks and trusted state. Runs in the foreground until SIGTERM.\n";

class Program {
 public:
  Program() {
    options_.flag("help,h", &help_, "show this help");
    options_.flag("version", &version_, "show the version");
    options_.path("config", &config_file_,
                  "read `key = value` lines for these options from a file");
    options_.hex("site", site_.span(), "the site's id");
    options_.path("key-file", &key_file_, "this server's private key");
    options_.path("state-dir", &state_dir_, "where the trusted state is");
    options_.endpoints("listen", &listen_, "unix:PATH or HOST:PORT; may be repeated");
    options_.endpoints("storaged", &storaged_, "where storaged listens; may be repeated");
    options_.hex("storaged-key", storaged_key_.span(), "storaged's public key");
    options_.custom("lease", checked_setting(&lease_, parse_duration, check_lease),
                    "how long a silent fileserver keeps its locks");
    const auto check_recall = [](Duration time) {
      return time == Duration() ? Status() : check_recall_timeout(time);
    };
    options_.custom("recall-timeout",
                    checked_setting(&recall_timeout_, parse_duration, check_recall),
                    "how long a fileserver may keep a lock that others wait for; 0 for 4 leases");
    options_.duration("prune-interval", &prune_interval_, "the pause between prunes; 0 for none");
    options_.duration("checkpoint-interval", &checkpoint_interval_,
                      "the pause between checkpoints; 0 for none");
    options_.duration("audit-interval", &audit_interval_, "the pause between audits; 0 for none");
    options_.number("audit-sample", &audit_sample_,
                    "how many chunks those audits check; 0 for every block");
    options_.path("pid-file", &pid_file_, "write the process id here");
    options_.path("log-file", &log_file_, "log here and not to standard error");
    options_.custom("log-level", apply_log_level, "debug, info, warning or error");
    metrics_listen_.bind(options_);
    options_.flag("init", &init_, "make the state of a new site, and exit");
    options_.hex("admin-key", admin_key_.span(), "with --init: the administrator's public key");
    options_.hex("admin-wrapping-key", admin_wrapping_key_.span(),
                 "with --init: the administrator's public wrapping key");
  }

  Status parse(std::span<const std::string> words) {
    ASSIGN(const auto stray, options_.parse_arguments(words));
    if (!stray.empty()) return fail(Errc::kInvalid, "unexpected argument {}", quote(stray[0]));
    if (help_ || version_) return {};
    if (!config_file_.empty()) TRY(read_config_file(options_, config_file_));
    TRY(check_sample(audit_sample_));
    TRY(options_.require({"site", "key-file", "state-dir"}));
    if (init_) return options_.require({"admin-key", "admin-wrapping-key"});
    return options_.require({"listen", "storaged", "storaged-key"});
  }

  Status run() const {
    if (help_) {
      fmt::print("{}\n{}", kUsage, options_.help());
      return {};
    }
    if (version_) {
      fmt::print("safius-lhashd {}\n", SAFIUS_VERSION);
      return {};
    }
    if (init_) {
      ASSIGN(const Config config, make_config());
      return initialise(system_env(), config, admin_key_, admin_wrapping_key_);
    }
    if (log_file_.empty()) return serve();
    TRY(log::to_file(log_file_));
    Status served = serve();
    if (!served) log::error("{}", served.error().message);
    return served;
  }

 private:
  Result<Config> make_config() const {
    ASSIGN(const Identity identity, Identity::load(system_disk(), key_file_));
    return Config{
        site_,           identity,     state_dir_,      listen_,         storaged_,
        storaged_key_,   lease_,       recall_timeout_, prune_interval_, checkpoint_interval_,
        audit_interval_, audit_sample_};
  }

  Status serve() const {
    prepare_daemon();
    become_io_flusher();
    ASSIGN(const auto pid_file, pid_file_.empty() ? nullptr : hold_pid_file(pid_file_));
    ASSIGN(const auto exporter, metrics::Exporter::start(metrics_listen_));
    ASSIGN(const Config config, make_config());
    ASSIGN(const auto server, Server::start(system_env(), config));
    for (const Endpoint& where : server->endpoints()) log::info("listening on {}", where.str());
    announce_ready();
    wait_for_stop_signal();
    announce_stopping();
    log::info("stopping");
    return {};
  }

  Options options_;
  bool help_ = false;
  bool version_ = false;
  bool init_ = false;
  std::string config_file_;
  SiteId site_;
  std::string key_file_;
  std::string state_dir_;
  std::vector<Endpoint> listen_;
  std::vector<Endpoint> storaged_;
  PublicKey storaged_key_;
  Duration lease_ = kDefaultLease;
  Duration recall_timeout_{};
  Duration prune_interval_ = kDefaultPruneInterval;
  Duration checkpoint_interval_ = kDefaultCheckpointInterval;
  Duration audit_interval_{};
  uint64_t audit_sample_ = 0;
  std::string pid_file_;
  std::string log_file_;
  metrics::ListenSetting metrics_listen_;
  PublicKey admin_key_;
  WrappingKey admin_wrapping_key_;
};

}  // namespace
}  // namespace safius::lhashd

int main(int argc, char** argv) {
  safius::lhashd::Program program;
  if (const auto parsed = program.parse(std::vector<std::string>(argv + 1, argv + argc)); !parsed) {
    fmt::print(stderr, "safius-lhashd: {}\nTry 'safius-lhashd --help'.\n", parsed.error().message);
    return safius::kExitUsage;
  }
  if (const auto ran = program.run(); !ran) {
    fmt::print(stderr, "safius-lhashd: {}\n", ran.error().message);
    return safius::kExitFailure;
  }
  return safius::kExitSuccess;
}
