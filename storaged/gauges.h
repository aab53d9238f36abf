#pragma once

#include "common/metrics/metrics.h"
#include "storaged/store.h"

namespace safius::storaged {

void report_gauges(Store& store, metrics::Gauges& gauges);

}  // namespace safius::storaged
