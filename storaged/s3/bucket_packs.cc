#include "storaged/s3/bucket_packs.h"

#include <thread>

#include "common/log.h"
#include "common/os/tree_removal.h"
#include "common/text.h"
#include "storaged/index.h"
#include "storaged/pack_format.h"
#include "storaged/s3/removal.h"
#include "storaged/s3/segment_reader.h"
#include "storaged/s3/uploader.h"

namespace safius::storaged {
namespace {

// An idle server notices an outage or a successor within this time.
constexpr Duration kWatchInterval = std::chrono::seconds(5);
// Reading a pack in more pieces than this is slow enough to be worth a copy.
constexpr size_t kFragmentedSegments = 128;
// A bucket has no size, but `df` needs one.
constexpr uint64_t kNominalFreeBytes = uint64_t{1} << 50;

class BucketPacks final : public PackStore {
 public:
  BucketPacks(Clock& clock, std::function<void(const Error&)> on_displaced,
              std::unique_ptr<Bucket> bucket, std::unique_ptr<Claim> claim,
              std::unique_ptr<PageCache> cache, std::unique_ptr<SegmentMap> segments)
      : clock_(clock),
        on_displaced_(std::move(on_displaced)),
        bucket_(std::move(bucket)),
        claim_(std::move(claim)),
        cache_(std::move(cache)),
        segments_(std::move(segments)) {}

  ~BucketPacks() override {
    hurry();
    watcher_.join();
  }

  Removal& removal() { return removal_; }

  Result<std::map<PackId, uint64_t>> list() override { return segments_->pack_sizes(); }
  Result<std::unique_ptr<PackWriter>> create(PackId pack) override {
    return uploader_.create(pack);
  }
  Result<size_t> read(PackId pack, uint64_t offset, MutableBytes out) override {
    return reader_.read(pack, offset, out);
  }
  Status settle(PackId) override { return {}; }

  // Once the writing has ended, a pack that looks unfinished here may have links that a later run
  // counts as granted.
  Status remove(PackId pack) override {
    TRY(uploader_.check_running());
    TRY(as_outage(removal_.remove(pack)));
    reader_.forget(pack);
    return {};
  }

  Result<DiskSpace> space() override { return DiskSpace{UINT64_MAX / 2, kNominalFreeBytes}; }

  bool is_remote() const override { return true; }
  PackId least_new_pack() const override { return claim_->term() * kPacksInTerm + 1; }
  bool is_fragmented(PackId pack) const override {
    return segments_->count(pack) > kFragmentedSegments;
  }
  void forget(PackId pack) override { reader_.forget(pack); }
  Status confirm() override { return as_outage(claim_->confirm()); }
  Status fault() override {
    return as_outage(claim_->check().and_then([this] { return bucket_->fault(); }));
  }

  void hurry() override {
    uploader_.hurry();
    bucket_->hurry();
    const std::lock_guard lock(mutex_);
    is_stopping_ = true;
    stop_.notify_all();
  }

 private:
  // Clients wait these out, whatever the cause.
  static Status as_outage(const Status& status) {
    return status ? status : Failure(Error{Errc::kUnavailable, status.error().message});
  }

  void watch() {
    std::unique_lock lock(mutex_);
    while (claim_->check()) {
      const Instant due = clock_.now() + kWatchInterval;
      while (!is_stopping_ && clock_.now() < due) clock_.wait_until(stop_, lock, due);
      if (is_stopping_) return;
      lock.unlock();
      (void)claim_->confirm();  // the bucket reports its own trouble
      lock.lock();
    }
    on_displaced_(claim_->check().error());
  }

  Clock& clock_;
  const std::function<void(const Error&)> on_displaced_;
  const std::unique_ptr<Bucket> bucket_;
  const std::unique_ptr<Claim> claim_;
  const std::unique_ptr<PageCache> cache_;
  const std::unique_ptr<SegmentMap> segments_;
  SegmentReader reader_{*bucket_, *claim_, *segments_, *cache_};
  Uploader uploader_{clock_, *bucket_, *claim_, *segments_, *cache_};
  TaskPool removers_{4};
  Removal removal_{*bucket_, *claim_, *segments_, removers_};

  std::mutex mutex_;
  std::condition_variable stop_;
  bool is_stopping_ = false;
  std::thread watcher_{[this] { watch(); }};
};

Result<Claim::History> inspect_prefix(const Config& config, const Claim::Claimant& claimant) {
  constexpr std::string_view kCommand = "`safius-storaged --config FILE --move-packs`";
  const std::string local = config.data_dir + "/packs";
  Disk& disk = claimant.env.disk;
  ASSIGN(const auto names, disk.exists(local) ? disk.list(local) : std::vector<std::string>());
  if (!names.empty()) {
    return fail(Errc::kExists, "the packs are still in {}; move them with {}, or unset storage",
                quote(local), kCommand);
  }
  ASSIGN(const Claim::History history, Claim::inspect(claimant));
  ASSIGN(const auto moving, claimant.bucket.get(std::string(kMovingKey), 0, 1));
  if (!moving) return history;
  return fail(Errc::kBusy, "the move to {} is not finished; run {} again", claimant.bucket.name(),
              kCommand);
}

}  // namespace

Result<Claim::History> inspect_bucket(const Env& env, const Config& config,
                                      const BucketSettings& settings) {
  Bucket bucket(env, settings);
  const PackFormat format(config.site, config.identity);
  return inspect_prefix(config, {env, bucket, format.label(), config.claim_note_path()});
}

Result<std::unique_ptr<PackStore>> open_bucket_packs(
    const Env& env, const Config& config, const BucketSettings& settings,
    std::function<void(const Error&)> on_displaced) {
  auto bucket = std::make_unique<Bucket>(env, settings);
  const PackFormat format(config.site, config.identity);
  const Claim::Claimant claimant{env, *bucket, format.label(), config.claim_note_path()};
  ASSIGN(const Claim::History history, inspect_prefix(config, claimant));
  const std::string index = config.data_dir + "/index";
  if (history == Claim::History::kOrphaned) {
    log::warning("taking {} over, as the data directory has no claim to it", bucket->name());
    TRY(Index::destroy(env.disk, index));
  }
  // An empty one would let a start without the bucket pass for the same store.
  TRY(remove_tree(env.disk, config.data_dir + "/packs"));
  ASSIGN(auto cache, PageCache::open(env.disk, config.data_dir + "/cache", settings.cache_bytes));
  ASSIGN(auto claim, Claim::take(claimant));
  ASSIGN(auto segments, SegmentMap::load(*bucket));
  // The bucket has lost the last claim, and so the count of terms.
  if (const auto sizes = segments->pack_sizes();
      !sizes.empty() && sizes.rbegin()->first / kPacksInTerm >= claim->term()) {
    ASSIGN(claim, Claim::take(claimant, sizes.rbegin()->first / kPacksInTerm));
    ASSIGN(segments, SegmentMap::load(*bucket));
  }
  const uint64_t own_term = history == Claim::History::kOwn ? claim->term() - 1 : 0;
  auto packs =
      std::make_unique<BucketPacks>(env.clock, std::move(on_displaced), std::move(bucket),
                                    std::move(claim), std::move(cache), std::move(segments));
  // Only the index of the run that wrote a notice is sure to have nothing in that pack.
  TRY(packs->removal().finish_earlier([&](uint64_t term) {
    return term == own_term ? Status() : Index::destroy(env.disk, index);
  }));
  return packs;
}

}  // namespace safius::storaged
