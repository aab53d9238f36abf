#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

// What an S3 service answers. Nothing here does I/O.
namespace safius::storaged {

struct ListedObject {
  std::string key;
  uint64_t bytes = 0;
};

struct ListingPage {
  std::vector<ListedObject> objects;
  std::string next;  // the token of the next page; empty after the last
};

// kUnavailable unless it is a whole page of keys that start with `prefix` and rise from `after`.
Result<ListingPage> parse_listing(std::string_view xml, std::string_view prefix,
                                  std::string_view after);

// The service's name for an error, such as "NoSuchKey". Empty if `xml` has none.
std::string error_code_in(std::string_view xml);

// Whether a Content-Range says that `bytes` bytes from `offset` are all that there is of `wanted`.
bool is_whole_range(std::string_view content_range, uint64_t offset, uint64_t wanted,
                    uint64_t bytes);

}  // namespace safius::storaged
