#include "common/crypto/hash.h"

#include <cryptopp/crc.h>
#include <cryptopp/sha.h>
#include <cryptopp/siphash.h>
#include <endian.h>

#include <array>

#include "common/crypto/backends.h"
#include "common/crypto/gathered_hash.h"
#include "common/statements/statement.h"

namespace safius {
namespace {

// Gathers whole chunks, so that they are hashed many at a time.
class ChunkQueue {
 public:
  void add(backends::ChunkJob job) {
    jobs_[count_++] = job;
    if (count_ == jobs_.size()) drain();
  }

  void drain() {
    const auto jobs = std::span(jobs_).first(std::exchange(count_, 0));
    backends::portable_digests(jobs.subspan(backends::vector_digests(jobs)));
  }

 private:
  std::array<backends::ChunkJob, 64> jobs_;  // a multiple of every number of lanes
  size_t count_ = 0;
};

template <typename T>
ByteView bytes_in(const T& value) {
  return {reinterpret_cast<const uint8_t*>(&value), sizeof value};
}

}  // namespace

void backends::portable_digests(std::span<const ChunkJob> jobs) {
  for (const ChunkJob& job : jobs) *job.digest = sha256({ByteView(job.chunk, kChunkBytes)});
}

Digest sha256(std::initializer_list<ByteView> pieces) { return sha256_of(pieces); }

Digest sha256_of(std::span<const ByteView> pieces) {
  CryptoPP::SHA256 hash;
  for (const ByteView piece : pieces) hash.Update(piece.data(), piece.size());
  Digest digest;
  hash.Final(digest.bytes.data());
  return digest;
}

uint32_t crc32c(std::initializer_list<ByteView> pieces) {
  CryptoPP::CRC32C crc;
  for (const ByteView piece : pieces) crc.Update(piece.data(), piece.size());
  uint32_t little_endian = 0;
  crc.Final(reinterpret_cast<uint8_t*>(&little_endian));
  return le32toh(little_endian);
}

uint64_t siphash(const SipKey& key, ByteView bytes) {
  CryptoPP::SipHash<2, 4, false> hash(key.bytes.data(), SipKey::kSize);
  if (!bytes.empty()) hash.Update(bytes.data(), bytes.size());
  uint64_t little_endian = 0;
  hash.Final(reinterpret_cast<uint8_t*>(&little_endian));
  return le64toh(little_endian);
}

std::vector<Digest> digest_chunks(std::span<const ByteView> blocks) {
  size_t count = 0;
  for (const ByteView block : blocks) count += chunk_count(block.size());
  std::vector<Digest> digests(count);
  Digest* next = digests.data();
  ChunkQueue queue;
  for (ByteView rest : blocks) {
    for (; rest.size() >= kChunkBytes; rest = rest.subspan(kChunkBytes)) {
      queue.add({rest.data(), next++});
    }
    if (!rest.empty()) *next++ = sha256({rest});
  }
  queue.drain();
  return digests;
}

// The preamble is spelt out here because start_layout() allocates.
Address address_of(const SiteId& site, uint32_t size, std::span<const Digest> chunks) {
  static_assert(sizeof(Digest) == Digest::kSize);
  const uint32_t kind = htobe32(raw(Kind::kBlock));
  const uint16_t version = htobe16(kFormatVersion);
  const uint32_t length = htobe32(size);
  const ByteView digests(reinterpret_cast<const uint8_t*>(chunks.data()), chunks.size_bytes());
  return {
      sha256({bytes_in(kind), bytes_in(version), site.view(), bytes_in(length), digests}).bytes};
}

std::vector<Address> addresses_of(const SiteId& site, std::span<const ByteView> blocks) {
  const std::vector<Digest> digests = digest_chunks(blocks);
  std::span<const Digest> rest = digests;
  std::vector<Address> addresses;
  addresses.reserve(blocks.size());
  for (const ByteView block : blocks) {
    const size_t count = chunk_count(block.size());
    addresses.push_back(address_of(site, static_cast<uint32_t>(block.size()), rest.first(count)));
    rest = rest.subspan(count);
  }
  return addresses;
}

}  // namespace safius
