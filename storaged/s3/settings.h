#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/limits.h"
#include "common/result.h"

namespace safius {
class Options;
}

namespace safius::storaged {

// "s3://BUCKET/PREFIX"
struct BucketUrl {
  std::string bucket;
  std::string prefix;  // empty, or ending in a slash

  static Result<BucketUrl> parse(std::string_view text);
  std::string str() const;
};

// Where the packs are when they are in a bucket, and how to get at them.
struct BucketSettings {
  static constexpr uint64_t kLeastCacheBytes = 64 * kMiB;

  BucketUrl url;  // with no bucket, the packs are in the data directory
  std::string endpoint;
  std::string region;
  std::string access_key_id;
  std::string secret_access_key;
  std::string session_token;
  std::string ca_file;
  uint64_t cache_bytes = kGiB;

  bool is_set() const { return !url.bucket.empty(); }
  // This object must outlive the parse calls.
  void bind(Options& options);
  // Call between the command line and the file.
  static Status refuse_secrets(const Options& options);
  // Takes the endpoint and the region from the environment, where the file gave none.
  Status locate();
  // The same for the credentials too. kInvalid, saying what to set, unless all is then known.
  Status complete();
  // Up to and including the slash before an object's key. Needs complete().
  std::string base_url() const;
};

}  // namespace safius::storaged
