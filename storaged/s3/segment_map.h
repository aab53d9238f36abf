#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "storaged/s3/bucket.h"
#include "storaged/s3/object_names.h"

namespace safius::storaged {

inline constexpr uint64_t kSegmentBytes = 8 * kMiB;

struct Segment {
  SegmentName name;
  uint64_t bytes = 0;

  uint64_t end() const { return name.offset + bytes; }
};

// Which segments the bucket has. Only this run adds or removes any that count. Thread-safe.
class SegmentMap {
 public:
  static Result<std::unique_ptr<SegmentMap>> load(Bucket& bucket);

  void add(const Segment& segment);
  void erase(PackId pack);

  // Every pack, with the end of its last segment.
  std::map<PackId, uint64_t> pack_sizes() const;
  std::vector<Segment> segments_of(PackId pack) const;
  size_t count(PackId pack) const;
  // The segment that has this byte, or else the next one, of this pack or a later one.
  std::optional<Segment> at_or_after(PackId pack, uint64_t offset) const;

 private:
  mutable std::mutex mutex_;
  std::map<PackId, std::map<uint32_t, uint32_t>> packs_;  // offsets and sizes; none is empty
};

}  // namespace safius::storaged
