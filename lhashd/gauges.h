#pragma once

#include "common/metrics/metrics.h"
#include "lhashd/core.h"

namespace safius::lhashd {

// The figures of the administrator's STATUS. The caller holds no lock.
void report_gauges(Core& core, metrics::Gauges& gauges);

}  // namespace safius::lhashd
