#include "storaged/s3/move.h"

#include <set>

#include "common/os/tree_removal.h"
#include "common/text.h"
#include "storaged/pack_reader.h"
#include "storaged/s3/claim.h"
#include "storaged/s3/segment_map.h"
#include "storaged/s3/task_pool.h"
#include "storaged/store.h"

namespace safius::storaged {
namespace {

// A move that fails starts over, so it waits out an outage of some minutes.
constexpr int kMostTries = 30;

class Mover {
 public:
  Mover(const Env& env, const Config& config, const BucketSettings& settings)
      : env_(env), config_(config), bucket_(env, settings) {}

  Status run(const std::function<void(uint64_t, uint64_t)>& on_progress) {
    Disk& disk = env_.disk;
    const std::string local = config_.data_dir + "/packs";
    const std::string moved = local + ".moved";
    if (disk.exists(local)) {
      ASSIGN(const auto packs, open_pack_directory(disk, local));
      ASSIGN(const std::vector<Segment> segments, plan_segments(*packs));
      ASSIGN(const auto claim, claim_empty_prefix(segments));
      TRY(copy_all(*packs, segments, on_progress));
      TRY(claim->confirm());
      TRY(disk.rename(local, moved));
      TRY(disk.sync_directory(config_.data_dir));
    }
    ASSIGN(const Claim::History history, Claim::inspect(claimant_));
    // Only a server that has run on the bucket has a cache, and only a whole copy lets it.
    if (!disk.exists(moved) &&
        (history != Claim::History::kOwn || !disk.exists(config_.data_dir + "/cache"))) {
      return fail(Errc::kNotFound, "there are no packs in {} to move", quote(local));
    }
    TRY(bucket_.remove(std::string(kMovingKey)));
    return remove_tree(disk, moved);
  }

 private:
  Result<std::vector<Segment>> plan_segments(PackStore& packs) const {
    ASSIGN(const auto sizes, packs.list());
    std::vector<Segment> segments;
    for (const auto& [pack, bytes] : sizes) {
      TRY(PackReader(packs, format_).check_owner(pack));
      if (pack >= kPacksInTerm) return fail(Errc::kLimit, "pack {} has too high a number", pack);
      // What a failed sync left in the kernel's cache was never part of the store.
      TRY(packs.settle(pack));
      for (uint64_t offset = 0; offset < bytes; offset += kSegmentBytes) {
        segments.push_back({{pack, offset}, std::min(kSegmentBytes, bytes - offset)});
      }
    }
    return segments;
  }

  // The local store may have gone on since an earlier try, so what that left is of no use.
  Result<std::unique_ptr<Claim>> claim_empty_prefix(const std::vector<Segment>& planned) {
    if (env_.disk.exists(claimant_.note_path)) TRY(env_.disk.remove(claimant_.note_path));
    TRY(Claim::inspect(claimant_));
    ASSIGN(const auto moving, bucket_.get(std::string(kMovingKey), 0, 1));
    // A delete could arrive late, so what is about to be put again is not deleted.
    std::set<std::string> replaced;
    for (const Segment& segment : planned) replaced.insert(segment.name.key());
    std::vector<std::string> left;
    TRY(bucket_.list(std::string(kSegmentDirectory), [&](const ListedObject& object) -> Status {
      if (!moving) {
        return fail(Errc::kExists, "{} already holds packs; choose an empty prefix",
                    bucket_.name());
      }
      if (SegmentName::parse(object.key) && !replaced.contains(object.key))
        left.push_back(object.key);
      return {};
    }));
    const ByteView label = bytes_of(format_.label());
    TRY(bucket_.put(std::string(kMovingKey), {&label, 1}, Patience::kBrief));
    ASSIGN(auto claim, Claim::take(claimant_));
    TRY(pool_.for_each(left.size(), [&](size_t i) { return bucket_.remove(left[i]); }));
    return claim;
  }

  Status copy(PackStore& packs, const Segment& segment) {
    Buffer buffer(segment.bytes);
    ASSIGN(const size_t got, packs.read(segment.name.pack, segment.name.offset, buffer.span()));
    const ByteView bytes = buffer.view().first(got);
    TRY(bucket_.put(segment.name.key(), {&bytes, 1}, Patience::kBrief));
    ASSIGN(const auto back, bucket_.get(segment.name.key(), 0, segment.bytes));
    if (got == segment.bytes && back == chars_of(bytes)) return {};
    return fail(Errc::kCorrupt, "{} does not give back what was put in {}", bucket_.name(),
                segment.name.key());
  }

  Status copy_all(PackStore& packs, const std::vector<Segment>& segments,
                  const std::function<void(uint64_t, uint64_t)>& on_progress) {
    uint64_t total = 0;
    for (const Segment& segment : segments) total += segment.bytes;
    uint64_t done = 0;
    std::mutex mutex;
    return pool_.for_each(segments.size(), [&](size_t i) -> Status {
      Status copied = copy(packs, segments[i]);
      for (int tries = 1;
           !copied && copied.error().code == Errc::kUnavailable && tries < kMostTries; ++tries) {
        copied = copy(packs, segments[i]);
      }
      TRY(copied);
      const std::lock_guard lock(mutex);
      on_progress(done += segments[i].bytes, total);
      return {};
    });
  }

  const Env& env_;
  const Config& config_;
  const PackFormat format_{config_.site, config_.identity};
  Bucket bucket_;
  const Claim::Claimant claimant_{env_, bucket_, format_.label(), config_.claim_note_path()};
  TaskPool pool_{8};
};

}  // namespace

Status move_packs_to_bucket(const Env& env, const Config& config, const BucketSettings& settings,
                            const std::function<void(uint64_t, uint64_t)>& on_progress) {
  ASSIGN(const auto lock_file, lock_data_dir(env.disk, config));
  return Mover(env, config, settings).run(on_progress);
}

}  // namespace safius::storaged
