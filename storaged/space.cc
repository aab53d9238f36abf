#include "storaged/space.h"

namespace safius::storaged {
namespace {

constexpr uint64_t kIndexBytesPerBlock = 150;  // with its row in the sealed ledger
constexpr uint64_t kIndexBytesPerLink = 300;

}  // namespace

uint64_t Space::used_bytes() const {
  const Summary summary = keeper_.summary();
  return log_.total_bytes() + summary.block_rows * kIndexBytesPerBlock +
         summary.links * kIndexBytesPerLink;
}

uint64_t Space::excess_bytes() const {
  return capacity_bytes_ == 0 ? 0 : less_or_zero(used_bytes(), capacity_bytes_);
}

Result<uint64_t> Space::free_disk_bytes() const {
  ASSIGN(const DiskSpace disk, store_.space());
  return disk.free_bytes;
}

Result<uint64_t> Space::free_bytes() const {
  ASSIGN(const uint64_t free, free_disk_bytes());
  if (capacity_bytes_ == 0) return free;
  return std::min(free, less_or_zero(capacity_bytes_, used_bytes()));
}

}  // namespace safius::storaged
