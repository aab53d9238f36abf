#include "lhashd/audit/block_checker.h"

#include <algorithm>

#include "common/limits.h"
#include "common/wire/storage.pb.h"
#include "lhashd/core.h"
#include "nbd_volmgr/blocks/load_check.h"

namespace safius::lhashd {
namespace {

constexpr size_t kLanes = 8;
constexpr uint64_t kBatchBytes = kMiB;

// One batch on one connection.
class BatchCheck {
 public:
  BatchCheck(const SiteId& site, StorageLine& line) : site_(site), line_(line) {}

  std::vector<std::pair<BlockRef, Error>> run(const std::vector<Probe>& probes) && {
    std::vector<BlockRef> whole;
    for (const Probe& probe : probes) {
      if (probe.chunks.empty()) whole.push_back(probe.block);
      for (const uint32_t chunk : probe.chunks) {
        if (const Status sound = check_chunk(probe.block, chunk); !sound) {
          failures_.emplace_back(probe.block, sound.error());
          break;
        }
      }
    }
    if (!whole.empty()) check_whole(whole);
    return std::move(failures_);
  }

 private:
  // After one call with no answer, the rest of the batch does not wait for more.
  Result<Buffer> load(const storage::LoadCall& call, storage::LoadReply& reply) {
    if (outage_) return Failure(*outage_);
    Result<Buffer> payload = line_.call(storage::LOAD, call, reply);
    if (!payload && (payload.error().code == Errc::kUnavailable ||
                     payload.error().code == Errc::kInterrupted)) {
      outage_ = payload.error();
    }
    return payload;
  }

  Status check_chunk(const BlockRef& block, uint32_t chunk) {
    storage::LoadReply reply;
    ASSIGN(const Buffer payload, load(load_call({&block, 1}, chunk, 1), reply));
    TRY(check_loaded_chunks(site_, block, chunk, 1, reply, payload.view()));
    return {};
  }

  void check_whole(std::span<const BlockRef> blocks) {
    storage::LoadReply reply;
    const auto damage = load(load_call(blocks), reply).and_then([&](const Buffer& payload) {
      return check_loaded_blocks(site_, blocks, reply, payload.view());
    });
    if (damage) {
      failures_.insert(failures_.end(), damage->begin(), damage->end());
    } else if (blocks.size() == 1) {
      failures_.emplace_back(blocks.front(), damage.error());
    } else {
      // One block must not take the others with it.
      for (const BlockRef& block : blocks) check_whole({&block, 1});
    }
  }

  const SiteId& site_;
  StorageLine& line_;
  std::optional<Error> outage_;
  std::vector<std::pair<BlockRef, Error>> failures_;
};

}  // namespace

uint64_t Probe::bytes() const {
  uint64_t total = chunks.empty() ? block.size : 0;
  for (const uint32_t chunk : chunks)
    total += std::min(kChunkBytes, block.size - chunk * kChunkBytes);
  return total;
}

Status BlockChecker::add(Probe probe) {
  batch_bytes_ += probe.bytes();
  batch_.push_back(std::move(probe));
  return batch_bytes_ < kBatchBytes && batch_.size() < kMaxBlocksPerMessage ? Status() : dispatch();
}

Status BlockChecker::finish() {
  if (!batch_.empty()) TRY(dispatch());
  for (Lane& lane : lanes_) TRY(collect(lane));
  return {};
}

Status BlockChecker::dispatch() {
  if (lanes_.size() < kLanes) lanes_.emplace_back(core_);
  Lane& lane = lanes_[dispatched_++ % kLanes];
  TRY(collect(lane));
  batch_bytes_ = 0;
  lane.outcome = std::async(std::launch::async, [&site = core_.config.site, &line = lane.line,
                                                 probes = std::exchange(batch_, {})] {
    return BatchCheck(site, line).run(probes);
  });
  return {};
}

Status BlockChecker::collect(Lane& lane) {
  if (!lane.outcome.valid()) return {};
  for (const auto& [block, cause] : lane.outcome.get()) {
    if (cause.code == Errc::kInterrupted) return Failure(cause);
    TRY(on_failure_(block, cause));
  }
  return {};
}

}  // namespace safius::lhashd
