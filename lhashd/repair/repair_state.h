#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <string>

#include "common/ledger/draft.h"

namespace safius::lhashd {

// The rows that the links past a seal have changed.
struct UnsealedRows {
  Position seal;
  Position end;
  size_t weight = 0;
  std::map<RowName, std::string> rows;
};

// What the calls of repair.proto share.
struct RepairState {
  // Each lets one call of its kind run at a time, and is taken before any other mutex.
  std::mutex sweeping;
  std::mutex catching_up;

  // Notary::mutex guards these.
  std::optional<uint64_t> head;  // as of the last CATCH_UP
  UnsealedRows unsealed;

  // Core::mutex guards this: the mounts that have answered each roll call under way, by token.
  std::map<uint64_t, std::set<MountId>> roll_calls;
};

}  // namespace safius::lhashd
