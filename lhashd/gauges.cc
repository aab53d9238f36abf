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
}

}  // namespace safius::lhashd
