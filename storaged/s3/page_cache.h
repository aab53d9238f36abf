#pragma once

#include <deque>
#include <map>
#include <memory>
#include <mutex>

#include "common/limits.h"
#include "common/os/disk.h"
#include "storaged/pack_store.h"

namespace safius::storaged {

// A page is this much of a segment, counted from the segment's start, or what is left at its end.
inline constexpr uint64_t kPageBytes = 64 * kKiB;

// Pages of packs in one local file, which is written in a circle. It starts empty, and a page that
// the disk loses or alters is only a miss. Thread-safe.
class PageCache {
 public:
  using Key = std::pair<PackId, uint64_t>;  // with the page's offset in the pack

  static Result<std::unique_ptr<PageCache>> open(Disk& disk, const std::string& path,
                                                 uint64_t capacity_bytes);
  PageCache(std::unique_ptr<File> file, uint64_t capacity_bytes)
      : file_(std::move(file)), capacity_bytes_(capacity_bytes) {}

  // `bytes` are consecutive pages of one segment.
  void keep(Key first, ByteView bytes);
  // False unless it has the page, with the size of `out`.
  bool read(Key page, MutableBytes out);
  bool contains(Key page);
  void forget(PackId pack);

 private:
  struct Place {
    uint64_t position = 0;  // counts on from lap to lap
    uint32_t bytes = 0;
    uint32_t checksum = 0;
  };

  uint64_t reserve(uint64_t bytes);
  bool is_overwritten(uint64_t position) const { return head_ > position + capacity_bytes_; }

  const std::unique_ptr<File> file_;
  const uint64_t capacity_bytes_;
  std::mutex mutex_;
  uint64_t head_ = 0;
  std::map<Key, Place> pages_;
  std::deque<std::pair<Key, uint64_t>> by_age_;
};

}  // namespace safius::storaged
