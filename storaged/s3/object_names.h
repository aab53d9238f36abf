#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "storaged/pack_store.h"

// The keys under a store's prefix; see docs/s3.md.
namespace safius::storaged {

inline constexpr std::string_view kClaimDirectory = "claims/";
inline constexpr std::string_view kSegmentDirectory = "packs/";
inline constexpr std::string_view kNoticeDirectory = "removing/";
inline constexpr std::string_view kMovingKey = "moving";

// Each term numbers its packs from a multiple of this, so no two runs ever write one key.
inline constexpr PackId kPacksInTerm = 100'000'000;
inline constexpr uint64_t kLastTerm = 99'999'999;

struct ClaimName {
  uint64_t term = 0;
  std::string nonce;  // in hexadecimal

  static std::optional<ClaimName> parse(std::string_view key);
  std::string key() const;
  friend bool operator==(const ClaimName&, const ClaimName&) = default;
};

// A segment is an object with a run of one pack's bytes.
struct SegmentName {
  PackId pack = 0;
  uint64_t offset = 0;

  static std::optional<SegmentName> parse(std::string_view key);
  std::string key() const;
};

// Says that the run of this term is removing a pack.
struct NoticeName {
  uint64_t term = 0;
  PackId pack = 0;

  static std::optional<NoticeName> parse(std::string_view key);
  std::string key() const;
};

}  // namespace safius::storaged
