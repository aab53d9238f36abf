#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "nbd_volmgr/profile_directory.h"

// The bytes in each party's card. Any others are kUnsupported, as they have passed a checksum.
namespace safius::tools {

inline constexpr size_t kMaxCardEndpoints = 16;

struct StoragedCard {
  PublicKey key;
  std::vector<Endpoint> addresses;  // TCP; 1 to kMaxCardEndpoints

  std::string encode() const;
  static Result<StoragedCard> decode(std::string_view bytes);
};

struct AdminCard {
  PublicKey key;
  WrappingKey wrapping_key;

  std::string encode() const;
  static Result<AdminCard> decode(std::string_view bytes);
};

struct LhashdCard {
  PublicKey administrator;
  SiteDetails details;

  std::string encode() const;
  static Result<LhashdCard> decode(std::string_view bytes);
};

}  // namespace safius::tools
