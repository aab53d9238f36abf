#include "lhashd/settings.h"

#include "common/service/config_file.h"
#include "common/text.h"
#include "lhashd/audit/auditor.h"

namespace safius::lhashd {

void ServerSettings::bind(Options& options) {
  options.hex("site", site.span(), "the site's id");
  options.path("key-file", &key_file, "this server's private key");
  options.path("state-dir", &state_dir, "where the trusted state is");
  options.endpoints("listen", &listen, "unix:PATH or HOST:PORT; may be repeated");
  options.endpoints("storaged", &storaged, "where storaged listens; may be repeated");
  options.hex("storaged-key", storaged_key.span(), "storaged's public key");
  options.custom("lease", checked_setting(&lease, parse_duration, check_lease),
                 "how long a silent fileserver keeps its locks");
  const auto check_recall = [](Duration time) {
    return time == Duration() ? Status() : check_recall_timeout(time);
  };
  options.custom("recall-timeout", checked_setting(&recall_timeout, parse_duration, check_recall),
                 "how long a fileserver may keep a lock that others wait for; 0 for 4 leases");
  options.duration("prune-interval", &prune_interval, "the pause between prunes; 0 for none");
  options.duration("checkpoint-interval", &checkpoint_interval,
                   "the pause between checkpoints; 0 for none");
  options.duration("audit-interval", &audit_interval, "the pause between audits; 0 for none");
  options.custom("audit-sample", checked_setting(&audit_sample, parse_number, check_sample),
                 "how many chunks those audits check; 0 for every block");
  group.bind(options);
  options.path("pid-file", &pid_file, "write the process id here");
  options.path("log-file", &log_file, "log here and not to standard error");
  const auto set_level = [this](std::string_view name) -> Status {
    ASSIGN(log_level, log::parse_level(name));
    return {};
  };
  options.custom("log-level", set_level, "debug, info, warning or error");
  metrics_listen.bind(options);
}

Result<Config> ServerSettings::load_config(Disk& disk) const {
  ASSIGN(const Identity identity, Identity::load(disk, key_file));
  return Config{site,           identity,    state_dir,      listen,         storaged,
                storaged_key,   lease,       recall_timeout, prune_interval, checkpoint_interval,
                audit_interval, audit_sample};
}

}  // namespace safius::lhashd
