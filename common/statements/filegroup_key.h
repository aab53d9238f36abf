#pragma once

#include <cstdint>
#include <string>

#include "common/statements/statement.h"

// How a filegroup's key is bound to its place. A filegroup is known by its top inode here, because
// its creator wraps the key before lhashd has given it an id.
namespace safius {

struct KeyEpoch {
  SiteId site;
  InodeNumber top{};
  uint32_t epoch = 0;  // from 1

  // The context for wrap_key(), or, with kKeyEpoch, for the box that holds the epoch before.
  std::string context(Kind kind = Kind::kKeyWrap) const {
    return start_layout(kind, site).put(top).put(epoch).take();
  }
  // Public, so that every member can tell that it was given the same key.
  Digest commitment(const SymmetricKey& key) const;
};

}  // namespace safius
