#include "storaged/s3/uploader.h"

#include <map>
#include <set>

namespace safius::storaged {
namespace {

constexpr uint64_t kMostUploadingBytes = 8 * kSegmentBytes;
// Each sync makes a segment. This bounds what it takes to list, read or delete one pack.
constexpr size_t kMostSegmentsInPack = 1024;
// Such segments are mostly links and trees, which a prune or a reader soon wants.
constexpr uint64_t kMostCachedBytes = kMiB;
// A pack's label and first mark are written under the log's lock, and so may not wait.
constexpr uint64_t kOpeningBytes = kKiB;
constexpr Duration kPauseAfterRefusal = std::chrono::seconds(1);

}  // namespace

struct Uploader::Pack {
  PackId id = 0;
  std::map<uint64_t, Buffer> pieces;  // by offset, from `cut` on
  uint64_t cut = 0;                   // all before is in segments
  uint64_t gapless_end = 0;
  uint64_t written_end = 0;
  std::set<uint64_t> uploading;  // offsets of segments
  size_t segments = 0;
};

class Uploader::Writer final : public PackWriter {
 public:
  Writer(Uploader& owner, PackId id) : owner_(owner), pack_(std::make_shared<Pack>(Pack{id})) {}

  Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
    size_t bytes = 0;
    for (const ByteView piece : pieces) bytes += piece.size();
    Buffer joined(bytes);
    uint8_t* next = joined.data();
    for (const ByteView piece : pieces) next = std::copy(piece.begin(), piece.end(), next);

    Lock lock(owner_.mutex_);
    TRY(await(lock, [&] {
      return offset + bytes <= kOpeningBytes || owner_.uploading_bytes_ < kMostUploadingBytes;
    }));
    Pack& pack = *pack_;
    pack.written_end = std::max(pack.written_end, offset + bytes);
    for (auto piece = pack.pieces.emplace(offset, std::move(joined)).first;
         piece != pack.pieces.end() && piece->first == pack.gapless_end; ++piece) {
      pack.gapless_end += piece->second.size();
    }
    if (pack.gapless_end - pack.cut >= kSegmentBytes) owner_.cut_segment(pack_);
    owner_.changed_.notify_all();
    return {};
  }

  void start_writeback(uint64_t, uint64_t) override {}

  Status sync() override {
    Lock lock(owner_.mutex_);
    Pack& pack = *pack_;
    const uint64_t end = pack.written_end;
    // A gap is a write that another thread is about to make.
    TRY(await(lock, [&] { return pack.gapless_end >= end; }));
    if (pack.cut < end) owner_.cut_segment(pack_);
    TRY(await(lock, [&] { return pack.uploading.empty() || *pack.uploading.begin() >= end; }));
    lock.unlock();
    return owner_.keep_trying([this] { return owner_.claim_.confirm(); });
  }

  // The next run may already count on these bytes.
  void discard_from(uint64_t) override {}

  bool is_full() override {
    const Lock lock(owner_.mutex_);
    return pack_->segments >= kMostSegmentsInPack;
  }

 private:
  template <typename Predicate>
  Status await(Lock& lock, Predicate holds) {
    owner_.changed_.wait(lock, [&] { return !owner_.running_ || holds(); });
    return owner_.running_;
  }

  Uploader& owner_;
  const std::shared_ptr<Pack> pack_;
};

Result<std::unique_ptr<PackWriter>> Uploader::create(PackId pack) {
  TRY(check_running());
  if (pack / kPacksInTerm != claim_.term()) {
    return fail(Errc::kUnavailable,
                "this run of storaged has no number left for a pack; restart it");
  }
  return std::make_unique<Writer>(*this, pack);
}

Status Uploader::check_running() {
  const Lock lock(mutex_);
  return running_;
}

void Uploader::hurry() {
  const Lock lock(mutex_);
  is_hurried_ = true;
  changed_.notify_all();
}

void Uploader::cut_segment(const std::shared_ptr<Pack>& pack) {
  const Segment segment{{pack->id, pack->cut}, pack->gapless_end - pack->cut};
  const auto pieces = std::make_shared<std::vector<Buffer>>();
  while (!pack->pieces.empty() && pack->pieces.begin()->first < segment.end()) {
    pieces->push_back(std::move(pack->pieces.extract(pack->pieces.begin()).mapped()));
  }
  pack->cut = segment.end();
  pack->uploading.insert(segment.name.offset);
  ++pack->segments;
  uploading_bytes_ += segment.bytes;
  pool_.add([this, pack, segment, pieces] {
    const Status uploaded = upload(segment, *pieces);
    const Lock lock(mutex_);
    if (uploaded) pack->uploading.erase(segment.name.offset);
    uploading_bytes_ -= segment.bytes;
    changed_.notify_all();
  });
}

Status Uploader::upload(const Segment& segment, const std::vector<Buffer>& pieces) {
  std::vector<ByteView> body;
  body.reserve(pieces.size());
  for (const Buffer& piece : pieces) body.push_back(piece.view());
  TRY(keep_trying([&] { return bucket_.put(segment.name.key(), body, Patience::kBrief); }));
  if (segment.bytes <= kMostCachedBytes) {
    std::string joined;
    for (const ByteView piece : body) joined += chars_of(piece);
    cache_.keep({segment.name.pack, segment.name.offset}, bytes_of(joined));
  }
  segments_.add(segment);
  return {};
}

Status Uploader::keep_trying(const std::function<Status()>& attempt) {
  while (true) {
    TRY(check_running());
    const Status done = claim_.check().and_then(attempt);
    if (done) return {};
    Lock lock(mutex_);
    if (is_hurried_ || done.error().code == Errc::kFenced) {
      if (running_) running_ = Failure(Error{Errc::kUnavailable, done.error().message});
      changed_.notify_all();
      return running_;
    }
    const Instant again = clock_.now() + kPauseAfterRefusal;
    while (!is_hurried_ && clock_.now() < again) clock_.wait_until(changed_, lock, again);
  }
}

}  // namespace safius::storaged
