#include "lhashd/audit/chunk_sample.h"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "common/crypto/hash.h"

namespace safius::lhashd {

void ChunkSample::offer(const BlockRef& block) {
  const uint64_t first = std::exchange(offered_, offered_ + chunk_count(block.size));
  while (next_ < offered_) {
    const Drawn drawn{block, static_cast<uint32_t>(next_++ - first)};
    if (drawn_.size() < wanted_) {
      drawn_.push_back(drawn);
    } else {
      drawn_[random_word() % wanted_] = drawn;
    }
    if (drawn_.size() == wanted_) skip();
  }
}

std::vector<Probe> ChunkSample::take() && {
  std::sort(drawn_.begin(), drawn_.end(), [](const Drawn& a, const Drawn& b) {
    return std::tie(a.block.address.bytes, a.chunk) < std::tie(b.block.address.bytes, b.chunk);
  });
  std::vector<Probe> probes;
  for (const auto& [block, chunk] : drawn_) {
    if (probes.empty() || probes.back().block != block) probes.push_back({block});
    std::vector<uint32_t>& chunks = probes.back().chunks;
    chunks.push_back(chunk);
    if (chunks.size() == chunk_count(block.size)) chunks.clear();
  }
  return probes;
}

uint64_t ChunkSample::random_word() {
  std::array<uint8_t, sizeof(uint64_t)> bytes{};
  random_.fill(bytes);
  return ByteReader(bytes).get<uint64_t>();
}

double ChunkSample::log_of_random_fraction() {
  constexpr int kBits = 52;
  return std::log(std::ldexp(static_cast<double>(random_word() >> (64 - kBits)) + 0.5, -kBits));
}

void ChunkSample::skip() {
  constexpr double kLongestSkip = 0x1p60;
  threshold_ *= std::exp(log_of_random_fraction() / static_cast<double>(wanted_));
  next_ += static_cast<uint64_t>(
      std::min(log_of_random_fraction() / std::log1p(-threshold_), kLongestSkip));
}

}  // namespace safius::lhashd
