#include "lhashd/checkpoint/page.h"

#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"
#include "lhashd/tables.h"

namespace safius::lhashd {
namespace {

SymmetricKey root_box_key(const Identity& lhashd, ByteView context) {
  return derive_key(ByteReader(lhashd.signing_secret()).get<SymmetricKey>(), {}, context);
}

}  // namespace

std::string CheckpointRoot::box(const SiteId& site, const Identity& lhashd, Random& random) const {
  const ByteWriter context = start_layout(Kind::kCheckpoint, site);
  return seal_box(root_box_key(lhashd, context.view()), context.view(), bytes_of(encode_row(*this)),
                  random);
}

Result<CheckpointRoot> CheckpointRoot::unbox(const SiteId& site, const Identity& lhashd,
                                             std::string_view box) {
  const ByteWriter context = start_layout(Kind::kCheckpoint, site);
  const auto opened = open_box(root_box_key(lhashd, context.view()), context.view(), bytes_of(box));
  if (opened) {
    ByteReader reader(*opened);
    if (const CheckpointRoot root = read_from(reader); reader.finished()) return root;
  }
  return fail(Errc::kCorrupt, "the checkpoint's root does not open with this lhashd's key");
}

void CheckpointRoot::write_to(ByteWriter& writer) const {
  top.write_to(writer.put(hold).put(seconds).put(commits).put(sequence).put(level));
}

CheckpointRoot CheckpointRoot::read_from(ByteReader& reader) {
  return {reader.get<uint32_t>(), reader.get<uint64_t>(), reader.get<uint64_t>(),
          reader.get<uint64_t>(), reader.get<uint8_t>(),  PagePointer::read_from(reader)};
}

Result<std::shared_ptr<const Page>> Page::open(const SiteId& site, const PagePointer& pointer,
                                               std::string block) {
  const ByteView ciphertext = bytes_of(block);
  if (block.empty() || block.size() != pointer.size ||
      addresses_of(site, {&ciphertext, 1}).front() != pointer.address) {
    return fail(Errc::kCorrupt, "storaged has altered block {} of a checkpoint",
                pointer.address.hex());
  }
  apply_keystream(pointer.key, 0, ciphertext, mutable_bytes_of(block));
  const auto page = std::make_shared<Page>();
  page->bytes_ = std::move(block);
  for (ByteReader reader(page->bytes_); !reader.finished();) {
    const Row row{reader.get_sized(), reader.get_sized()};
    if (!reader.ok() || (!page->rows_.empty() && row.key <= page->rows_.back().key)) {
      return fail(Errc::kCorrupt, "block {} of a checkpoint is malformed", pointer.address.hex());
    }
    page->rows_.push_back(row);
  }
  return page;
}

std::shared_ptr<const Page> PageCache::find(const Address& address) {
  const std::lock_guard lock(mutex_);
  const auto place = places_.find(address);
  if (place == places_.end()) return nullptr;
  by_use_.splice(by_use_.begin(), by_use_, place->second);
  return place->second->second;
}

void PageCache::add(const Address& address, std::shared_ptr<const Page> page) {
  const std::lock_guard lock(mutex_);
  if (places_.contains(address)) return;
  bytes_ += page->memory_bytes();
  by_use_.emplace_front(address, std::move(page));
  places_[address] = by_use_.begin();
  while (bytes_ > kPageCacheBytes) {
    bytes_ -= by_use_.back().second->memory_bytes();
    places_.erase(by_use_.back().first);
    by_use_.pop_back();
  }
}

}  // namespace safius::lhashd
