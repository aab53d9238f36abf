#include "nbd_volmgr/blocks/sealer.h"

#include <algorithm>
#include <utility>

#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"

namespace safius {
namespace {

// Small enough that a group is still in the processor's cache when it is hashed.
constexpr size_t kGroupBytes = 512 * kKiB;

// A compressed record cannot be read in part, which only a saving of an eighth is worth.
std::optional<ByteView> compress_into(ByteView record, MutableBytes room) {
  const size_t most = record.size() - record.size() / 8;
  if (most < kMinBlockBytes) return std::nullopt;
  const std::optional<size_t> size = compress(record, room.first(most));
  if (!size) return std::nullopt;
  const MutableBytes padded = room.first(std::max(*size, kMinBlockBytes));
  std::ranges::fill(padded.subspan(*size), 0);
  return padded;
}

}  // namespace

std::vector<Pointer> Sealer::seal(std::span<const Plaintext> blocks, Reuse reuse) {
  std::vector<Pointer> pointers(blocks.size());
  for (size_t first = 0; first < blocks.size();) {
    const size_t most = std::min(blocks.size() - first, sink_.max_group_blocks());
    size_t count = 0;
    size_t bytes = 0;
    while (count < most && bytes < kGroupBytes) bytes += blocks[first + count++].bytes.size();
    seal_group(blocks.subspan(first, count), bytes, reuse,
               std::span(pointers).subspan(first, count));
    first += count;
  }
  return pointers;
}

void Sealer::seal_group(std::span<const Plaintext> blocks, size_t bytes, Reuse reuse,
                        std::span<Pointer> pointers) {
  Buffer key_bytes(blocks.size() * SymmetricKey::kSize);
  random_.fill(key_bytes.span());
  ByteReader keys(key_bytes.view());

  auto group = std::make_shared<BlockGroup>();
  group->bytes = Buffer(bytes);
  MutableBytes rest = group->bytes.span();
  std::vector<ByteView> ciphertexts;
  ciphertexts.reserve(blocks.size());
  FilegroupId filegroup{};
  Codec codec = Codec::kNone;
  for (size_t i = 0; i < blocks.size(); ++i) {
    ByteView in = blocks[i].bytes;
    INVARIANT(in.size() >= kMinBlockBytes && in.size() <= kMaxBlockBytes);
    const BlockRole role = blocks[i].role;
    if (role == BlockRole::kRecord && blocks[i].owner.filegroup != filegroup) {
      filegroup = blocks[i].owner.filegroup;
      codec = codec_of_(filegroup);
    }
    const bool compresses =
        role == BlockRole::kTrimmedRecord || (role == BlockRole::kRecord && codec == Codec::kZstd);
    if (const auto shorter = compresses ? compress_into(in, rest) : std::nullopt) {
      in = *shorter;
      pointers[i].codec = Codec::kZstd;
    }
    const MutableBytes out = rest.first(in.size());
    rest = rest.subspan(in.size());
    if (role == BlockRole::kInode) {
      std::copy(in.begin(), in.end(), out.begin());
    } else {
      pointers[i].key = keys.get<SymmetricKey>();
      apply_keystream(pointers[i].key, 0, in, out);
    }
    pointers[i].size = static_cast<uint32_t>(in.size());
    ciphertexts.emplace_back(out);
  }

  const std::vector<Address> addresses = addresses_of(site_, ciphertexts);
  if (!rest.empty()) group->bytes = Buffer::copy_of(group->bytes.view().first(bytes - rest.size()));
  group->blocks.reserve(blocks.size());
  for (size_t i = 0; i < blocks.size(); ++i) {
    pointers[i].address = addresses[i];
    group->blocks.push_back(blocks[i].owner.ref(addresses[i], pointers[i].size));
  }
  sink_.store(std::move(group), reuse);
}

void SealQueue::add(const Plaintext& block, Done done) {
  blocks_.push_back(block);
  done_.push_back(std::move(done));
  bytes_ += block.bytes.size();
  if (bytes_ >= kGroupBytes || blocks_.size() == kMaxBlocksPerMessage) flush();
}

void SealQueue::add(const Owner& owner, std::string bytes, BlockRole role, Done done) {
  add({owner, bytes_of(owned_.emplace_back(std::move(bytes))), role}, std::move(done));
}

void SealQueue::flush() {
  const std::vector<Pointer> pointers = sealer_.seal(blocks_, reuse_);
  for (size_t i = 0; i < pointers.size(); ++i) done_[i](pointers[i]);
  blocks_.clear();
  done_.clear();
  owned_.clear();
  bytes_ = 0;
}

}  // namespace safius
