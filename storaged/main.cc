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
#include "storaged/server.h"

namespace safius::storaged {
namespace {

struct Arguments {
  bool help = false;
  bool version = false;
  std::string config_file;
  SiteId site;
  PublicKey lhashd_key;
  std::string key_file;
  std::string data_dir;
  std::vector<Endpoint> listen;
  uint64_t capacity_bytes = 0;
  std::string pid_file;
  std::string log_file;
  metrics::ListenSetting metrics_listen;
};

void describe(Options& options, Arguments& to) {
  options.flag("help,h", &to.help, "show this help");
  options.flag("version", &to.version, "show the version");
  options.path("config", &to.config_file, "read `key = value` lines for these options from a file");
  options.hex("site", to.site.span(), "the site's id");
  options.path("key-file", &to.key_file, "this server's private key");
  options.hex("lhashd-key", to.lhashd_key.span(), "lhashd's public key");
  options.path("data-dir", &to.data_dir, "where the packs and the index are");
  options.endpoints("listen", &to.listen, "unix:PATH or HOST:PORT; may be repeated");
  options.custom("capacity", checked_setting(&to.capacity_bytes, parse_size, check_capacity),
                 "the most that the store may take; 0 for no cap");
  options.path("pid-file", &to.pid_file, "write the process id here");
  options.path("log-file", &to.log_file, "log here and not to standard error");
  options.custom("log-level", apply_log_level, "debug, info, warning or error");
  to.metrics_listen.bind(options);
}

Status parse(Options& options, const Arguments& arguments, std::span<const std::string> words) {
  ASSIGN(const auto rest, options.parse_arguments(words));
  if (!rest.empty()) return fail(Errc::kInvalid, "unexpected argument {}", quote(rest.front()));
  if (arguments.help || arguments.version) return {};
  if (!arguments.config_file.empty()) TRY(read_config_file(options, arguments.config_file));
  return options.require({"site", "key-file", "lhashd-key", "data-dir", "listen"});
}

Status serve(const Arguments& arguments) {
  tune_allocator();
  prepare_daemon();
  become_io_flusher();
  std::unique_ptr<File> pid_file;
  if (!arguments.pid_file.empty()) {
    ASSIGN(pid_file, hold_pid_file(arguments.pid_file));
  }
  if (!arguments.log_file.empty()) TRY(log::to_file(arguments.log_file));
  ASSIGN(const auto exporter, metrics::Exporter::start(arguments.metrics_listen));
  ASSIGN(const Identity identity, Identity::load(system_disk(), arguments.key_file));
  ASSIGN(const auto server,
         Server::start(system_env(),
                       {arguments.site, identity, arguments.lhashd_key, arguments.data_dir,
                        arguments.listen, arguments.capacity_bytes}));
  for (const Endpoint& endpoint : server->endpoints()) log::info("listening on {}", endpoint.str());
  announce_ready();
  wait_for_stop_signal();
  announce_stopping();
  log::info("stopping");
  return {};
}

int run(std::span<const std::string> words) {
  Arguments arguments;
  Options options;
  describe(options, arguments);
  if (const Status parsed = parse(options, arguments, words); !parsed) {
    fmt::print(stderr, "safius-storaged: {}\nTry 'safius-storaged --help'.\n",
               parsed.error().message);
    return kExitUsage;
  }
  if (arguments.help) {
    fmt::print(
        "Usage: safius-storaged --config FILE [OPTION...]\n"
        "Keeps a SAFIUS site's encrypted blocks. Runs in the foreground until SIGTERM.\n\n{}",
        options.help());
  } else if (arguments.version) {
    fmt::print("safius-storaged {}\n", SAFIUS_VERSION);
  } else if (const Status served = serve(arguments); !served) {
    if (!arguments.log_file.empty()) log::error("{}", served.error().message);
    fmt::print(stderr, "safius-storaged: {}\n", served.error().message);
    return kExitFailure;
  }
  return kExitSuccess;
}

}  // namespace
}  // namespace safius::storaged

int main(int argc, char** argv) {
  return safius::storaged::run(std::vector<std::string>(argv + 1, argv + argc));
}
