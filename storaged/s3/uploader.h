#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>

#include "storaged/s3/claim.h"
#include "storaged/s3/page_cache.h"
#include "storaged/s3/segment_map.h"
#include "storaged/s3/task_pool.h"

namespace safius::storaged {

// Writes packs as segments, several at a time. Thread-safe. It must outlive its writers.
//
// A put that failed may still arrive, so none is ever given up for other bytes: each is tried until
// it works. Only a lost claim or a stop ends that, and then nothing more is written.
class Uploader {
 public:
  Uploader(Clock& clock, Bucket& bucket, Claim& claim, SegmentMap& segments, PageCache& cache)
      : clock_(clock), bucket_(bucket), claim_(claim), segments_(segments), cache_(cache) {}

  Result<std::unique_ptr<PackWriter>> create(PackId pack);
  // Fails once the writing has ended.
  Status check_running();
  // From now on the first failure ends it.
  void hurry();

 private:
  class Writer;
  struct Pack;
  using Lock = std::unique_lock<std::mutex>;

  void cut_segment(const std::shared_ptr<Pack>& pack);
  Status upload(const Segment& segment, const std::vector<Buffer>& pieces);
  Status keep_trying(const std::function<Status()>& attempt);

  Clock& clock_;
  Bucket& bucket_;
  Claim& claim_;
  SegmentMap& segments_;
  PageCache& cache_;

  std::mutex mutex_;  // also guards each Pack
  std::condition_variable changed_;
  uint64_t uploading_bytes_ = 0;
  bool is_hurried_ = false;
  Status running_;
  TaskPool pool_{8};
};

}  // namespace safius::storaged
