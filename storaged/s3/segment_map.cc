#include "storaged/s3/segment_map.h"

#include "common/log.h"
#include "common/text.h"

namespace safius::storaged {

Result<std::unique_ptr<SegmentMap>> SegmentMap::load(Bucket& bucket) {
  auto map = std::make_unique<SegmentMap>();
  size_t strangers = 0;
  Segment last;
  TRY(bucket.list(std::string(kSegmentDirectory), [&](const ListedObject& object) {
    const std::optional<SegmentName> name = SegmentName::parse(object.key);
    if (!name || object.bytes > UINT32_MAX - name->offset) {
      if (strangers++ == 0) log::warning("ignoring {} in {}", quote(object.key), bucket.name());
    } else if (object.bytes > 0) {
      // An object that has grown must not hide the next.
      if (name->pack == last.name.pack && name->offset < last.end()) {
        map->add({last.name, name->offset - last.name.offset});
      }
      map->add(last = {*name, object.bytes});
    }
    return Status();
  }));
  return map;
}

void SegmentMap::add(const Segment& segment) {
  const std::lock_guard lock(mutex_);
  packs_[segment.name.pack][static_cast<uint32_t>(segment.name.offset)] =
      static_cast<uint32_t>(segment.bytes);
}

void SegmentMap::erase(PackId pack) {
  const std::lock_guard lock(mutex_);
  packs_.erase(pack);
}

std::map<PackId, uint64_t> SegmentMap::pack_sizes() const {
  const std::lock_guard lock(mutex_);
  std::map<PackId, uint64_t> sizes;
  for (const auto& [pack, segments] : packs_) {
    sizes[pack] = uint64_t{segments.rbegin()->first} + segments.rbegin()->second;
  }
  return sizes;
}

std::vector<Segment> SegmentMap::segments_of(PackId pack) const {
  const std::lock_guard lock(mutex_);
  std::vector<Segment> segments;
  if (const auto found = packs_.find(pack); found != packs_.end()) {
    for (const auto& [offset, bytes] : found->second) segments.push_back({{pack, offset}, bytes});
  }
  return segments;
}

size_t SegmentMap::count(PackId pack) const {
  const std::lock_guard lock(mutex_);
  const auto found = packs_.find(pack);
  return found == packs_.end() ? 0 : found->second.size();
}

std::optional<Segment> SegmentMap::at_or_after(PackId pack, uint64_t offset) const {
  const std::lock_guard lock(mutex_);
  for (auto each = packs_.lower_bound(pack); each != packs_.end(); ++each) {
    const auto& [id, segments] = *each;
    const auto from =
        static_cast<uint32_t>(id == pack ? std::min<uint64_t>(offset, UINT32_MAX) : 0);
    auto found = segments.upper_bound(from);
    if (found != segments.begin() && from - std::prev(found)->first < std::prev(found)->second) {
      --found;
    }
    if (found != segments.end()) return Segment{{id, found->first}, found->second};
  }
  return std::nullopt;
}

}  // namespace safius::storaged
