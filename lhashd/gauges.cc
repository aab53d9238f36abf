#include "lhashd/gauges.h"

#include <algorithm>

#include "common/wire/lhash.pb.h"
#include "lhashd/session.h"

namespace safius::lhashd {

void report_gauges(Core& core, metrics::Gauges& gauges) {
  const Result<lhash::StatusReply> status = site_status(core);
  if (!status) return;
  const auto connected = std::count_if(status->mounts().begin(), status->mounts().end(),
                                       [](const auto& mount) { return mount.connected(); });
  gauges.add("fileservers", connected, "Fileservers that are connected");
  gauges.add("inodes", status->inodes(), "Files, directories and volumes");
  gauges.add("evidence_grants", status->grants(), "Grants that are held as evidence");
  gauges.add("evidence_signatures", status->signatures(), "Signatures that are held as evidence");
  gauges.add("evidence_bytes", status->evidence_bytes(), "The size of the evidence");
  gauges.add("last_prune_timestamp_seconds", status->last_prune_seconds(),
             "When the last prune ended; 0 for never");
  gauges.add("last_audit_timestamp_seconds", status->last_audit_seconds(),
             "When the last audit ended; 0 for never");
  gauges.add("last_checkpoint_timestamp_seconds", status->last_checkpoint_seconds(),
             "When the last checkpoint was taken; 0 for never");
  gauges.add("open_verdicts", status->open_verdicts(), "Open findings that have a proof");
  gauges.add("open_findings", status->open_findings(), "Open findings, with a proof or without");
}

}  // namespace safius::lhashd
