#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "storaged/s3/bucket.h"

namespace safius::storaged {

// One run's right to a prefix. It is an object there, which the next run deletes before it looks at
// the packs. So whatever was in the bucket before a good confirm(), every later run sees.
// Thread-safe.
class Claim {
 public:
  struct Claimant {
    const Env& env;
    Bucket& bucket;
    const std::string& label;  // of this store's packs
    std::string note_path;     // where the data directory remembers its last claim
  };
  enum class History : uint8_t {
    kVacant,   // nobody has claimed the prefix
    kOwn,      // the last claim is this data directory's
    kOrphaned  // it is this store's, and the data directory knows of none
  };

  // Changes nothing. Fails for the prefix of another store, and if the data directory is not the
  // one that has it: either another has taken over, or the bucket is wrong.
  static Result<History> inspect(const Claimant& claimant);
  // Takes the prefix from any earlier run, live or dead. It makes the checks of inspect() first.
  static Result<std::unique_ptr<Claim>> take(const Claimant& claimant, uint64_t past_term = 0);

  // From 1, and higher than that of any earlier run.
  uint64_t term() const { return term_; }
  // kFenced, for good, once the claim is gone.
  Status confirm();
  // The same, as far as is known with no call.
  Status check() const;

 private:
  Claim(Bucket& bucket, uint64_t term, std::string key)
      : bucket_(bucket), term_(term), key_(std::move(key)) {}

  Bucket& bucket_;
  const uint64_t term_;
  const std::string key_;
  std::atomic<bool> is_lost_ = false;
};

}  // namespace safius::storaged
