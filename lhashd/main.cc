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
#include "lhashd/group/formation.h"
#include "lhashd/group/member.h"
#include "lhashd/server.h"
#include "lhashd/settings.h"

namespace safius::lhashd {
namespace {

constexpr std::string_view kUsage =
    "Usage: safius-lhashd --config FILE [OPTION...]\n"
    "       safius-lhashd --config FILE --init --admin-key HEX --admin-wrapping-key HEX\n"
    "       safius-lhashd --config FILE --form-group | --dissolve-group [--force]\n"
    "Keeps a SAFIUS site's locks and trusted state. Runs in the foreground until SIGTERM.\n";

class Program {
 public:
  Program() {
    options_.flag("help,h", &help_, "show this help");
    options_.flag("version", &version_, "show the version");
    options_.path("config", &config_file_,
                  "read `key = value` lines for these options from a file");
    settings_.bind(options_);
    options_.flag("init", &init_, "make the state of a new site, and exit");
    options_.hex("admin-key", admin_key_.span(), "with --init: the administrator's public key");
    options_.hex("admin-wrapping-key", admin_wrapping_key_.span(),
                 "with --init: the administrator's public wrapping key");
    options_.flag("form-group", &forms_group_, "start a group in etcd from this state, and exit");
    options_.flag("dissolve-group", &dissolves_group_,
                  "end the group, leave this the only lhashd, and exit");
    options_.flag("force", &force_,
                  "with either of those: go on from this state, whatever etcd has");
  }

  Status parse(std::span<const std::string> words) {
    ASSIGN(const auto stray, options_.parse_arguments(words));
    if (!stray.empty()) return fail(Errc::kInvalid, "unexpected argument {}", quote(stray[0]));
    if (help_ || version_) return {};
    const std::tuple errand(forms_group_, dissolves_group_, force_);
    if (!config_file_.empty()) TRY(read_config_file(options_, config_file_));
    if (errand != std::tuple(forms_group_, dissolves_group_, force_)) {
      return fail(Errc::kInvalid,
                  "form-group, dissolve-group and force belong on the command line");
    }
    if (int{init_} + int{forms_group_} + int{dissolves_group_} > 1) {
      return fail(Errc::kInvalid, "give only one of --init, --form-group and --dissolve-group");
    }
    if (force_ && !forms_group_ && !dissolves_group_) {
      return fail(Errc::kInvalid, "--force goes with --form-group or --dissolve-group");
    }
    log::set_level(settings_.log_level);
    TRY(options_.require({"site", "key-file", "state-dir"}));
    if (init_) return options_.require({"admin-key", "admin-wrapping-key"});
    TRY(options_.require({"listen", "storaged", "storaged-key"}));
    if (forms_group_ || (dissolves_group_ && !force_)) TRY(options_.require({"etcd"}));
    return settings_.group.is_set() ? settings_.group.complete(settings_.listen) : Status();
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
      ASSIGN(const Config config, settings_.load_config(system_disk()));
      return initialise(system_env(), config, admin_key_, admin_wrapping_key_);
    }
    if (forms_group_ || dissolves_group_) return change_group();
    if (settings_.log_file.empty()) return serve();
    TRY(log::to_file(settings_.log_file));
    Status served = serve();
    if (!served) log::error("{}", served.error().message);
    return served;
  }

 private:
  Status change_group() const {
    ASSIGN(const Config config, settings_.load_config(system_disk()));
    TRY((forms_group_ ? form_group : dissolve_group)(system_env(), config, settings_.group,
                                                     force_));
    fmt::print("{}\n",
               forms_group_
                   ? "The group is formed. Start this lhashd, and then the other members."
                   : "This is a single lhashd now. Take etcd out of its settings, and start it.");
    return {};
  }

  Status serve() const {
    prepare_daemon();
    tune_allocator();
    become_io_flusher();
    ASSIGN(const auto pid_file,
           settings_.pid_file.empty() ? nullptr : hold_pid_file(settings_.pid_file));
    ASSIGN(const auto exporter, metrics::Exporter::start(settings_.metrics_listen));
    ASSIGN(const Config config, settings_.load_config(system_disk()));
    std::unique_ptr<GroupMember> member;
    std::unique_ptr<Server> single;
    if (settings_.group.is_set()) {
      ASSIGN(member, GroupMember::start(system_env(), config, settings_.group));
    } else {
      ASSIGN(single, Server::start(system_env(), config));
    }
    for (const Endpoint& where : single ? single->endpoints() : config.listen)
      log::info("listening on {}", where.str());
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
  bool forms_group_ = false;
  bool dissolves_group_ = false;
  bool force_ = false;
  std::string config_file_;
  ServerSettings settings_;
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
