#pragma once

#include <cstddef>
#include <string>

#include "common/ids.h"

// fsck keeps its sums for buckets of inodes, so that its memory does not grow with the site.
namespace safius {

inline constexpr unsigned kBucketBits = 18;
inline constexpr size_t kInodeBuckets = size_t{1} << kBucketBits;

constexpr size_t bucket_of(InodeNumber inode) {
  return raw(inode) * 0x9e3779b97f4a7c15 >> (64 - kBucketBits);
}

struct BucketSet {
  std::string bitmap;  // empty for all

  void add(size_t bucket) {
    bitmap.resize(kInodeBuckets / 8);
    bitmap[bucket / 8] = static_cast<char>(bitmap[bucket / 8] | 1 << bucket % 8);
  }
  bool has(InodeNumber inode) const {
    const size_t bucket = bucket_of(inode);
    return bucket / 8 >= bitmap.size() || (bitmap[bucket / 8] >> bucket % 8 & 1) != 0;
  }
};

}  // namespace safius
