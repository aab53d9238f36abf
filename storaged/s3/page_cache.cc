#include "storaged/s3/page_cache.h"

#include <algorithm>

#include "common/crypto/hash.h"

namespace safius::storaged {

Result<std::unique_ptr<PageCache>> PageCache::open(Disk& disk, const std::string& path,
                                                   uint64_t capacity_bytes) {
  ASSIGN(auto file, disk.open(path, OpenMode::kOpenOrCreate));
  TRY(file->truncate(0));
  return std::make_unique<PageCache>(std::move(file), capacity_bytes);
}

// Whole chunks spare the kernel a read before each write, and bound the number of pages.
uint64_t PageCache::reserve(uint64_t bytes) {
  const uint64_t room = chunk_count(bytes) * kChunkBytes;
  const std::lock_guard lock(mutex_);
  const uint64_t left_of_lap = capacity_bytes_ - head_ % capacity_bytes_;
  if (room > left_of_lap) head_ += left_of_lap;
  const uint64_t position = std::exchange(head_, head_ + room);
  for (; !by_age_.empty() && is_overwritten(by_age_.front().second); by_age_.pop_front()) {
    const auto page = pages_.find(by_age_.front().first);
    if (page != pages_.end() && is_overwritten(page->second.position)) pages_.erase(page);
  }
  return position;
}

void PageCache::keep(Key first, ByteView bytes) {
  if (bytes.empty() || bytes.size() > capacity_bytes_ / 2) return;
  const uint64_t position = reserve(bytes.size());
  if (!file_->write_at(position % capacity_bytes_, {&bytes, 1})) return;
  for (uint64_t done = 0; done < bytes.size(); done += kPageBytes) {
    const ByteView page = bytes.subspan(done, std::min(kPageBytes, bytes.size() - done));
    const Place place{position + done, static_cast<uint32_t>(page.size()), crc32c({page})};
    const Key key{first.first, first.second + done};
    const std::lock_guard lock(mutex_);
    pages_[key] = place;
    by_age_.emplace_back(key, place.position);
  }
}

bool PageCache::read(Key page, MutableBytes out) {
  std::unique_lock lock(mutex_);
  const auto found = pages_.find(page);
  if (found == pages_.end()) return false;
  const Place place = found->second;
  lock.unlock();
  const bool is_sound = place.bytes == out.size() &&
                        file_->read_at(place.position % capacity_bytes_, out) == out.size() &&
                        crc32c({out}) == place.checksum;
  lock.lock();
  if (is_sound && !is_overwritten(place.position)) return true;
  pages_.erase(page);
  return false;
}

bool PageCache::contains(Key page) {
  const std::lock_guard lock(mutex_);
  return pages_.contains(page);
}

void PageCache::forget(PackId pack) {
  const std::lock_guard lock(mutex_);
  pages_.erase(pages_.lower_bound({pack, 0}), pages_.lower_bound({pack + 1, 0}));
}

}  // namespace safius::storaged
