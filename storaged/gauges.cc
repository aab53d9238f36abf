#include "storaged/gauges.h"

namespace safius::storaged {

void report_gauges(Store& store, metrics::Gauges& gauges) {
  const Summary summary = store.keeper.summary();
  gauges.add("blocks", summary.live.blocks, "Blocks with at least one reference");
  gauges.add("block_bytes", summary.live.bytes, "The size of those blocks");
  gauges.add("pack_bytes", store.log.total_bytes(), "The size of the pack files");
  if (const Result<uint64_t> free = store.space.free_bytes(); free) {
    gauges.add("free_bytes", *free, "What the disk and the configured capacity leave");
  }
  gauges.add("ungranted_operations", store.streams.held_blocks(),
             "Stores that no grant covers yet");
}

}  // namespace safius::storaged
