#include "nbd_volmgr/commit/store_stream.h"

namespace safius {

void StoreStream::report_gauges(metrics::Gauges& gauges) {
  const Lock lock(mutex_);
  gauges.add("ungranted_operations", submitted_ - granted_ + log_.owed_frees(),
             "Stores and frees that no grant covers yet");
  gauges.add("ungranted_bytes", pending_bytes_, "The space that those stores will take");
}

}  // namespace safius
