#pragma once

#include <array>
#include <condition_variable>
#include <deque>
#include <map>
#include <memory>
#include <mutex>

#include "storaged/s3/claim.h"
#include "storaged/s3/page_cache.h"
#include "storaged/s3/segment_map.h"
#include "storaged/s3/task_pool.h"

namespace safius::storaged {

// Reads packs from the bucket by range, through the cache, and ahead of whoever reads in order.
// What is read ahead waits in memory, and goes to the cache only if it has to make room unread.
// Thread-safe.
class SegmentReader {
 public:
  SegmentReader(Bucket& bucket, Claim& claim, const SegmentMap& segments, PageCache& cache)
      : bucket_(bucket), claim_(claim), segments_(segments), cache_(cache) {}

  // As PackStore::read(). A read ends at bytes that the bucket has lost for certain; any other
  // failure is kUnavailable.
  Result<size_t> read(PackId pack, uint64_t offset, MutableBytes out);
  void forget(PackId pack);

 private:
  // Whole pages of one segment, on their way or read ahead.
  struct Fetch {
    Segment segment;
    uint64_t begin = 0;
    uint64_t end = 0;
    std::optional<Result<std::string>> outcome;
    uint64_t used_bytes = 0;

    PageCache::Key key() const { return {segment.name.pack, begin}; }
  };
  // A reader that moves forward.
  struct Run {
    PackId pack = 0;
    uint64_t end = 0;
    uint64_t bytes = 0;  // covered so far
    PageCache::Key fetched_to;
    uint64_t last_use = 0;
  };

  Result<size_t> read_in(const Segment& segment, uint64_t offset, MutableBytes out);
  // These two need the mutex.
  std::shared_ptr<Fetch> find_fetch(PackId pack, uint64_t offset) const;
  std::shared_ptr<Fetch> plan_fetch(const Segment& segment, uint64_t begin, uint64_t end);
  Result<std::string> download(const Fetch& fetch);
  void carry_out(const std::shared_ptr<Fetch>& fetch, bool is_ahead);
  void make_room();
  Run& run_of(PackId pack, uint64_t offset);
  void read_ahead(PackId pack, uint64_t offset, uint64_t bytes);

  Bucket& bucket_;
  Claim& claim_;
  const SegmentMap& segments_;
  PageCache& cache_;

  std::mutex mutex_;
  std::condition_variable fetched_;
  std::map<PageCache::Key, std::shared_ptr<Fetch>> fetches_;
  std::deque<std::shared_ptr<Fetch>> waiting_;  // those that have arrived, oldest first
  uint64_t waiting_bytes_ = 0;
  std::array<Run, 16> runs_;
  uint64_t reads_ = 0;
  TaskPool pool_{8};
};

}  // namespace safius::storaged
