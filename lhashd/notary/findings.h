#pragma once

#include <cstdint>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/os/env.h"
#include "common/statements/request.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

inline constexpr uint64_t kMaxFindings = 65536;
inline constexpr uint64_t kMaxOpenBlockFindings = 1024;

// With the numbers of court.proto.
enum class FindingState : uint8_t { kOpen = 0, kMended = 1, kAccepted = 2, kClosed = 3 };

inline constexpr std::string_view kUnresponsive = "unresponsive";
inline constexpr std::string_view kUnproven = "unproven";

struct Finding {
  uint64_t number = 0;  // from 1; 0 if it was not recorded
  FindingState state = FindingState::kOpen;
  uint64_t seconds = 0;
  std::string kind;  // an Offence's name, kUnresponsive or kUnproven
  // Tells it from others of its kind: a block's address, and so on. Empty if one is enough.
  std::string topic;
  std::vector<std::string> guilty;
  std::string explanation;
  BlockRef block;            // zeros unless it is about one
  uint64_t proof_bytes = 0;  // 0 unless it is a verdict

  void write_to(ByteWriter& writer) const;
  static Finding read_from(ByteReader& reader);
};

// What lhashd has found wrong, in the journal, with each proof as a file. Neither is ever erased.
// Thread-safe. Every change is durable on return.
class Findings {
 public:
  struct Counts {
    uint64_t open = 0;
    uint64_t open_verdicts = 0;
    uint64_t open_about_blocks = 0;
  };

  Findings(const Env& env, Journal& journal, std::string proof_directory)
      : env_(env), journal_(journal), directory_(std::move(proof_directory)) {}
  Status load();

  // Gives it a number and a time, and logs it. If the latest of its kind and topic is open or
  // closed, returns that instead; one with no proof is opened again. Past the limits it is only
  // logged, and has number 0.
  Result<Finding> record(Finding finding, std::string_view proof = {});
  // The latest of a kind and topic.
  Result<std::optional<Finding>> find(std::string_view kind, std::string_view topic = {});
  // Gives that one a new state, if it is open.
  Status settle(std::string_view kind, std::string_view topic, FindingState state);

  Result<Finding> get(uint64_t number);
  // By rising number, until `visit` returns false.
  Status scan(uint64_t after_number, const std::function<bool(const Finding&)>& visit);
  Result<size_t> count_topics(std::string_view kind, std::string_view topic_prefix);
  Result<std::string> read_proof(uint64_t number, uint64_t offset, size_t most_bytes);
  Counts counts();

 private:
  std::string proof_path(uint64_t number) const;
  void count(const Finding& finding, uint64_t sign);
  Status write(const Finding& finding, const std::optional<Finding>& replaced);

  const Env env_;
  Journal& journal_;
  const std::string directory_;
  std::mutex writing_;  // guards the rows and `last_number_`
  uint64_t last_number_ = 0;
  std::mutex mutex_;
  Counts counts_;
};

}  // namespace safius::lhashd
