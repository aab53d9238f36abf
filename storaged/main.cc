#include <unistd.h>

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
#include "storaged/s3/bucket_packs.h"
#include "storaged/s3/move.h"
#include "storaged/server.h"

namespace safius::storaged {
namespace {

struct Arguments {
  bool help = false;
  bool version = false;
  bool check_storage = false;
  bool move_packs = false;
  std::string config_file;
  SiteId site;
  PublicKey lhashd_key;
  std::string key_file;
  std::string data_dir;
  std::vector<Endpoint> listen;
  uint64_t capacity_bytes = 0;
  BucketSettings bucket;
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
  to.bucket.bind(options);
  options.flag("check-storage", &to.check_storage, "try the bucket's settings, and exit");
  options.flag("move-packs", &to.move_packs,
               "move the packs from data-dir to the bucket, and exit");
  options.path("pid-file", &to.pid_file, "write the process id here");
  options.path("log-file", &to.log_file, "log here and not to standard error");
  options.custom("log-level", apply_log_level, "debug, info, warning or error");
  to.metrics_listen.bind(options);
}

Status parse(Options& options, Arguments& arguments, std::span<const std::string> words) {
  ASSIGN(const auto rest, options.parse_arguments(words));
  if (!rest.empty()) return fail(Errc::kInvalid, "unexpected argument {}", quote(rest.front()));
  if (arguments.help || arguments.version) return {};
  TRY(BucketSettings::refuse_secrets(options));
  const bool is_errand = arguments.check_storage || arguments.move_packs;
  if (!arguments.config_file.empty()) TRY(read_config_file(options, arguments.config_file));
  if (is_errand != (arguments.check_storage || arguments.move_packs)) {
    return fail(Errc::kInvalid, "check-storage and move-packs belong on the command line");
  }
  TRY(options.require({"site", "key-file", "lhashd-key", "data-dir", "listen"}));
  return is_errand ? options.require({"storage"}) : Status();
}

Result<Config> load_config(Arguments& arguments) {
  if (arguments.bucket.is_set()) TRY(arguments.bucket.complete());
  ASSIGN(const Identity identity, Identity::load(system_disk(), arguments.key_file));
  return Config{arguments.site,     identity,         arguments.lhashd_key,
                arguments.data_dir, arguments.listen, arguments.capacity_bytes};
}

Status check_storage(Arguments& arguments) {
  ASSIGN(const Config config, load_config(arguments));
  ASSIGN(const Claim::History history, inspect_bucket(system_env(), config, arguments.bucket));
  fmt::print("{} {}.\n", arguments.bucket.url.str(),
             history == Claim::History::kVacant ? "holds no store yet" : "holds this site's store");
  return {};
}

Status move_packs(Arguments& arguments) {
  ASSIGN(const Config config, load_config(arguments));
  const bool shows_progress = isatty(STDERR_FILENO) != 0;
  Status moved = move_packs_to_bucket(
      system_env(), config, arguments.bucket, [&](uint64_t done, uint64_t all) {
        if (shows_progress)
          fmt::print(stderr, "\r{} of {}   ", format_size(done), format_size(all));
      });
  if (shows_progress) fmt::print(stderr, "\n");
  if (moved) fmt::print("The packs are in {}. Start storaged again.\n", arguments.bucket.url.str());
  return moved;
}

Status serve(Arguments& arguments) {
  tune_allocator();
  prepare_daemon();
  become_io_flusher();
  std::unique_ptr<File> pid_file;
  if (!arguments.pid_file.empty()) {
    ASSIGN(pid_file, hold_pid_file(arguments.pid_file));
  }
  if (!arguments.log_file.empty()) TRY(log::to_file(arguments.log_file));
  ASSIGN(const auto exporter, metrics::Exporter::start(arguments.metrics_listen));
  ASSIGN(Config config, load_config(arguments));
  Status fate;  // the server's threads may set it until they end
  if (arguments.bucket.is_set()) {
    config.open_packs = [&] {
      return open_bucket_packs(system_env(), config, arguments.bucket, [&](const Error& error) {
        fate = Failure(error);
        kill(getpid(), SIGTERM);
      });
    };
  }
  ASSIGN(auto server, Server::start(system_env(), config));
  for (const Endpoint& endpoint : server->endpoints()) log::info("listening on {}", endpoint.str());
  announce_ready();
  wait_for_stop_signal();
  announce_stopping();
  log::info("stopping");
  server.reset();
  return fate;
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
        "       safius-storaged --config FILE --check-storage | --move-packs\n"
        "Keeps a SAFIUS site's encrypted blocks. Runs in the foreground until SIGTERM.\n\n{}",
        options.help());
  } else if (arguments.version) {
    fmt::print("safius-storaged {}\n", SAFIUS_VERSION);
  } else if (const Status served = arguments.check_storage ? check_storage(arguments)
                                   : arguments.move_packs  ? move_packs(arguments)
                                                           : serve(arguments);
             !served) {
    if (!arguments.log_file.empty() && !arguments.check_storage && !arguments.move_packs)
      log::error("{}", served.error().message);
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
