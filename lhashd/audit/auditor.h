#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include "lhashd/periodic.h"

namespace safius::lhashd {

struct Core;

inline constexpr uint64_t kMaxSampleChunks = 1'000'000;
inline constexpr int kMaxParallelAudits = 4;

inline Status check_sample(uint64_t chunks) {
  if (chunks <= kMaxSampleChunks) return {};
  return fail(Errc::kInvalid, "an audit's sample has at most {} chunks; audit every block instead",
              kMaxSampleChunks);
}

// With the meanings of operators.proto.
struct AuditTally {
  uint64_t sequence = 0;
  std::optional<Error> prune_error;
  uint64_t blocks = 0;
  uint64_t chunks = 0;
  uint64_t bytes = 0;
  uint64_t owed_chunks = 0;
  uint64_t planned_bytes = 0;
  uint64_t lost_blocks = 0;
  uint64_t unrecorded_blocks = 0;
};

// Checks that storaged has the blocks that it owes, by loading them as any reader does. It needs no
// filegroup key. Only judge_block() turns a failed load into a finding. Thread-safe.
class Auditor {
 public:
  // Called a few times a second, on the caller's thread. An error ends the audit.
  using Progress = std::function<Status(const AuditTally&)>;

  // Starts the schedule of the Config. `core` and its notary must outlive the result.
  static Result<std::unique_ptr<Auditor>> start(Core& core);
  explicit Auditor(Core& core) : core_(core) {}

  // Prunes, judges the open findings about blocks again, and checks every owed block, or that many
  // chunks. Damage is no error. kUnavailable if storaged stops answering; findings made stand.
  Result<AuditTally> audit(uint64_t sample_chunks, const Progress& progress = {});
  // When the last one was finished; 0 for never.
  uint64_t last_audit_seconds() const { return last_audit_seconds_; }

 private:
  Result<AuditTally> audit_and_note(uint64_t sample_chunks, const Progress& progress);
  Status audit_if_due();

  Core& core_;
  std::atomic<int> running_ = 0;
  std::atomic<uint64_t> last_audit_seconds_ = 0;
  Instant last_scheduled_;  // only for the schedule's thread
  std::optional<Periodic> schedule_;
};

}  // namespace safius::lhashd
