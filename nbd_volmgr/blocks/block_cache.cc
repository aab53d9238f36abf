#include "nbd_volmgr/blocks/block_cache.h"

#include <utility>

namespace safius {
namespace {

uint64_t memory_of(const BlockGroup& group) {
  constexpr uint64_t kBookkeepingBytes = 320;
  return group.bytes.size() + group.blocks.size() * kBookkeepingBytes;
}

}  // namespace

std::optional<CachedBlock> BlockCache::find(const Address& address, size_t used_bytes) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(address);
  if (found == places_.end()) return std::nullopt;
  const auto entry = found->second.entry;
  CachedBlock block{entry->group, found->second.bytes};
  if (entry->tenure == Tenure::kKept) {
    recent_.splice(recent_.end(), recent_, entry);
  } else if (entry->tenure == Tenure::kUntilUsed) {
    entry->used_bytes += used_bytes;
    if (entry->used_bytes >= entry->group->bytes.size()) remove(entry);
  }
  return block;
}

bool BlockCache::contains(const Address& address) {
  const std::lock_guard lock(mutex_);
  return places_.contains(address);
}

void BlockCache::keep(const Address& address, ByteView bytes) {
  const std::lock_guard lock(mutex_);
  add_copy(address, bytes);
}

void BlockCache::keep_until_used(std::shared_ptr<const BlockGroup> group) {
  const std::lock_guard lock(mutex_);
  add(std::move(group), Tenure::kUntilUsed);
}

void BlockCache::pin(std::shared_ptr<const BlockGroup> group) {
  const std::lock_guard lock(mutex_);
  add(std::move(group), Tenure::kPinned);
}

void BlockCache::unpin(const BlockGroup& group, bool keep_copies) {
  const std::lock_guard lock(mutex_);
  remove(places_.at(group.blocks.front().address).entry);
  if (!keep_copies) return;
  ByteReader bytes(group.bytes.view());
  for (const BlockRef& block : group.blocks) add_copy(block.address, bytes.take(block.size));
}

void BlockCache::forget(const Address& address) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(address);
  if (found != places_.end() && found->second.entry->tenure == Tenure::kKept) {
    remove(found->second.entry);
  }
}

void BlockCache::add_copy(const Address& address, ByteView bytes) {
  if (places_.contains(address)) return;
  auto group = std::make_shared<BlockGroup>();
  group->bytes = Buffer::copy_of(bytes);
  group->blocks.push_back({address, static_cast<uint32_t>(bytes.size())});
  add(std::move(group), Tenure::kKept);
}

void BlockCache::add(std::shared_ptr<const BlockGroup> group, Tenure tenure) {
  Entries& list = tenure == Tenure::kPinned ? pinned_ : recent_;
  const auto entry = list.insert(list.end(), {std::move(group), tenure});
  ByteReader bytes(entry->group->bytes.view());
  for (const BlockRef& block : entry->group->blocks) {
    places_.try_emplace(block.address, Place{entry, bytes.take(block.size)});
  }
  if (tenure == Tenure::kPinned) return;
  bytes_ += memory_of(*entry->group);
  evict();
}

void BlockCache::allow_extra(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  extra_bytes_ = bytes;
  evict();
}

void BlockCache::evict() {
  while (bytes_ > capacity_ + extra_bytes_) remove(recent_.begin());
}

void BlockCache::remove(Entries::iterator entry) {
  for (const BlockRef& block : entry->group->blocks) {
    const auto found = places_.find(block.address);
    if (found != places_.end() && &*found->second.entry == &*entry) places_.erase(found);
  }
  if (entry->tenure == Tenure::kPinned) {
    pinned_.erase(entry);
  } else {
    bytes_ -= memory_of(*entry->group);
    recent_.erase(entry);
  }
}

}  // namespace safius
