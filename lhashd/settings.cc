#include "lhashd/settings.h"

#include "common/limits.h"
#include "lhashd/audit/auditor.h"

namespace safius::lhashd {

void ServerSettings::bind(Options& options) {
  options.hex("site", site.span(), "the site's id");
  options.path("key-file", &key_file, "this server's private key");
  options.path("state-dir", &state_dir, "where the trusted state is");
  options.endpoints("listen", &listen, "unix:PATH or HOST:PORT; may be repeated");
  options.endpoints("storaged", &storaged, "where storaged listens; may be repeated");
  options.hex("storaged-key", storaged_key.span(), "storaged's public key");
  options.duration("lease", &lease, "how long a silent fileserver keeps its locks");
  options.duration("recall-timeout", &recall_timeout,
                   "how long a fileserver may keep a lock that others wait for; 0 for 4 leases");
  options.duration("prune-interval", &prune_interval, "the pause between prunes; 0 for none");
  options.duration("checkpoint-interval", &checkpoint_interval,
                   "the pause between checkpoints; 0 for none");
  options.duration("audit-interval", &audit_interval, "the pause between audits; 0 for none");
  options.number("audit-sample", &audit_sample,
                 "how many chunks those audits check; 0 for every block");
  options.path("pid-file", &pid_file, "write the process id here");
  options.path("log-file", &log_file, "log here and not to standard error");
  options.text("log-level", &log_level, "debug, info, warning or error");
}

Status ServerSettings::read(Disk& disk, Options& options, const std::string& path) const {
  if (!path.empty()) {
    ASSIGN(const auto text, read_file(disk, path, kMiB));
    TRY(options.parse_file(path, text));
  }
  TRY(check_lease(lease));
  TRY(check_sample(audit_sample));
  return recall_timeout == Duration() ? Status() : check_recall_timeout(recall_timeout);
}

Result<Config> ServerSettings::load_config(Disk& disk) const {
  ASSIGN(const Identity identity, Identity::load(disk, key_file));
  return Config{site,           identity,    state_dir,      listen,         storaged,
                storaged_key,   lease,       recall_timeout, prune_interval, checkpoint_interval,
                audit_interval, audit_sample};
}

}  // namespace safius::lhashd
