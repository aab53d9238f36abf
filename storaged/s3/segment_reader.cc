#include "storaged/s3/segment_reader.h"

#include <algorithm>

namespace safius::storaged {
namespace {

// A scan of a pack steps over one record at a time.
constexpr uint64_t kLongestStep = kMaxBlockBytes + kMaxBlockBytes / 8;
// The parallel loads of one reader arrive out of order by up to this much.
constexpr uint64_t kMostDisorder = 16 * kMiB;
// Shorter runs are too often chance.
constexpr uint64_t kLeastRunBytes = 2 * kMiB;
constexpr uint64_t kMostAheadBytes = 32 * kMiB;
constexpr uint64_t kMostWaitingBytes = kMostAheadBytes + kMostDisorder + kSegmentBytes;
constexpr size_t kMostFetches = 32;  // on their way
constexpr size_t kMostWaiting = 256;

uint64_t page_start(const Segment& segment, uint64_t offset) {
  return offset - (offset - segment.name.offset) % kPageBytes;
}

uint64_t page_end(const Segment& segment, uint64_t page) {
  return std::min(page + kPageBytes, segment.end());
}

}  // namespace

Result<size_t> SegmentReader::read(PackId pack, uint64_t offset, MutableBytes out) {
  if (segments_.count(pack) == 0) return fail(Errc::kNotFound, "there is no pack {}", pack);
  read_ahead(pack, offset, out.size());
  size_t done = 0;
  while (done < out.size()) {
    const std::optional<Segment> segment = segments_.at_or_after(pack, offset + done);
    if (!segment || segment->name.pack != pack || segment->name.offset > offset + done) break;
    const Result<size_t> got = read_in(*segment, offset + done, out.subspan(done));
    if (!got) return Failure(Error{Errc::kUnavailable, got.error().message});
    if (*got == 0) break;
    done += *got;
  }
  return done;
}

// Gives as much of `out` as one page or one fetch has.
Result<size_t> SegmentReader::read_in(const Segment& segment, uint64_t offset, MutableBytes out) {
  const PackId pack = segment.name.pack;
  const uint64_t page = page_start(segment, offset);
  const auto copy_from = [&](ByteView bytes, uint64_t begin) {
    const ByteView rest = bytes.subspan(std::min(offset - begin, bytes.size()));
    const size_t count = std::min(rest.size(), out.size());
    std::copy_n(rest.begin(), count, out.begin());
    return count;
  };
  const size_t page_bytes = page_end(segment, page) - page;
  if (page == offset && out.size() >= page_bytes) {
    if (cache_.read({pack, page}, out.first(page_bytes))) return page_bytes;
  } else if (Buffer whole(page_bytes); cache_.read({pack, page}, whole.span())) {
    return copy_from(whole.view(), page);
  }

  std::unique_lock lock(mutex_);
  std::shared_ptr<Fetch> fetch = find_fetch(pack, page);
  if (fetch) {
    fetch->used_bytes += std::min<uint64_t>(out.size(), fetch->end - offset);
    fetched_.wait(lock, [&] { return fetch->outcome.has_value(); });
    lock.unlock();
  } else {
    fetch = plan_fetch(segment, page, offset + out.size());
    lock.unlock();
    carry_out(fetch, false);
  }
  TRY(*fetch->outcome);
  return copy_from(bytes_of(**fetch->outcome), fetch->begin);
}

std::shared_ptr<SegmentReader::Fetch> SegmentReader::find_fetch(PackId pack,
                                                                uint64_t offset) const {
  const auto next = fetches_.upper_bound({pack, offset});
  if (next == fetches_.begin()) return nullptr;
  const auto& [key, fetch] = *std::prev(next);
  return key.first == pack && offset < fetch->end ? fetch : nullptr;
}

// From the page at `begin` towards `end`, as far as nobody else fetches or has.
std::shared_ptr<SegmentReader::Fetch> SegmentReader::plan_fetch(const Segment& segment,
                                                                uint64_t begin, uint64_t end) {
  const PackId pack = segment.name.pack;
  uint64_t reached = page_end(segment, begin);
  while (reached < std::min({end, segment.end(), begin + kSegmentBytes}) &&
         !fetches_.contains({pack, reached}) && !cache_.contains({pack, reached})) {
    reached = page_end(segment, reached);
  }
  return fetches_[{pack, begin}] = std::make_shared<Fetch>(Fetch{segment, begin, reached});
}

// Missing bytes end in a signed denial. So the service must say twice that they are missing, and
// show in between that it still has this store, and that the store is still ours.
Result<std::string> SegmentReader::download(const Fetch& fetch) {
  const auto get = [&]() -> Result<std::string> {
    ASSIGN(auto bytes,
           bucket_.get(fetch.segment.name.key(), fetch.begin - fetch.segment.name.offset,
                       fetch.end - fetch.begin));
    return std::move(bytes).value_or("");
  };
  ASSIGN(std::string bytes, get());
  if (bytes.size() == fetch.end - fetch.begin) return bytes;
  TRY(claim_.confirm());
  ASSIGN(bytes, get());
  TRY(claim_.confirm());
  return bytes;
}

void SegmentReader::carry_out(const std::shared_ptr<Fetch>& fetch, bool is_ahead) {
  Result<std::string> bytes = download(*fetch);
  const bool is_whole = bytes && bytes->size() == fetch->end - fetch->begin;
  if (is_whole && !is_ahead) cache_.keep(fetch->key(), bytes_of(*bytes));
  {
    const std::lock_guard lock(mutex_);
    fetch->outcome = std::move(bytes);
    if (is_whole && is_ahead) {
      waiting_.push_back(fetch);
      waiting_bytes_ += fetch->end - fetch->begin;
    } else {
      fetches_.erase(fetch->key());
    }
  }
  fetched_.notify_all();
  if (is_ahead) make_room();
}

void SegmentReader::make_room() {
  std::unique_lock lock(mutex_);
  while (waiting_bytes_ > kMostWaitingBytes || waiting_.size() > kMostWaiting) {
    const std::shared_ptr<Fetch> oldest = std::move(waiting_.front());
    waiting_.pop_front();
    const ByteView bytes = bytes_of(**oldest->outcome);
    waiting_bytes_ -= bytes.size();
    fetches_.erase(oldest->key());
    if (oldest->used_bytes > bytes.size() / 2) continue;
    lock.unlock();
    cache_.keep(oldest->key(), bytes);
    lock.lock();
  }
}

void SegmentReader::forget(PackId pack) {
  cache_.forget(pack);
  const std::lock_guard lock(mutex_);
  std::erase_if(waiting_, [&](const std::shared_ptr<Fetch>& fetch) {
    if (fetch->segment.name.pack != pack) return false;
    waiting_bytes_ -= fetch->end - fetch->begin;
    fetches_.erase(fetch->key());
    return true;
  });
}

SegmentReader::Run& SegmentReader::run_of(PackId pack, uint64_t offset) {
  const auto continues = [&](const Run& run) {
    const uint64_t slack = std::min(run.bytes, kMostDisorder) + kLongestStep;
    return run.pack == pack && offset + slack >= run.end && offset <= run.end + slack;
  };
  if (Run* const run = std::find_if(runs_.begin(), runs_.end(), continues); run != runs_.end()) {
    return *run;
  }
  Run fresh{pack, offset};
  // A reader that comes to a pack which was fetched for it keeps its pace.
  for (const Run& run : runs_) {
    if (run.pack < pack && PageCache::Key(pack, offset) < run.fetched_to) {
      fresh = {pack, offset, run.bytes, run.fetched_to};
    }
  }
  const auto is_older = [](const Run& a, const Run& b) { return a.last_use < b.last_use; };
  return *std::min_element(runs_.begin(), runs_.end(), is_older) = fresh;
}

void SegmentReader::read_ahead(PackId pack, uint64_t offset, uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  Run& run = run_of(pack, offset);
  run.last_use = ++reads_;
  if (offset + bytes <= run.end) return;
  run.bytes += offset + bytes - std::exchange(run.end, offset + bytes);
  if (run.bytes < kLeastRunBytes) return;

  PageCache::Key next{pack, run.end};
  const uint64_t window = std::min(2 * run.bytes, kMostAheadBytes);
  for (uint64_t ahead = 0, count = 0; ahead < window && count < kMostFetches; ++count) {
    const std::optional<Segment> segment = segments_.at_or_after(next.first, next.second);
    if (!segment || fetches_.size() - waiting_.size() >= kMostFetches) return;
    const PackId id = segment->name.pack;
    const uint64_t from = std::max(segment->name.offset, id == next.first ? next.second : 0);
    ahead += segment->end() - from;
    next = {id, segment->end()};
    if (next <= run.fetched_to) continue;
    run.fetched_to = next;
    for (uint64_t page = page_start(*segment, from); page < segment->end();) {
      if (!find_fetch(id, page) && !cache_.contains({id, page})) {
        pool_.add(
            [this, fetch = plan_fetch(*segment, page, segment->end())] { carry_out(fetch, true); });
      }
      page = page_end(*segment, page);
    }
  }
}

}  // namespace safius::storaged
