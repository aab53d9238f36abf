#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/result.h"

namespace safius::lhashd {

// Edits that a Journal applies in order, all or none.
struct Batch {
  struct Edit {
    std::string key;
    std::optional<std::string> value;  // none erases the key
  };
  std::vector<Edit> edits;

  void put(std::string key, std::string value) {
    edits.push_back({std::move(key), std::move(value)});
  }
  void erase(std::string key) { edits.push_back({std::move(key), std::nullopt}); }
};

// A change to what lhashd keeps beside its journal.
enum class Annex : uint8_t {
  kSeal,     // of the ledger
  kProof,    // a new file
  kRestart,  // any change at all, from here on; other members must copy the state anew
};

// lhashd's stable storage: an ordered map of byte strings. Thread-safe. Reads see only what is
// durable.
class Journal {
 public:
  // Returns whether to go on.
  using Visitor = std::function<Result<bool>(std::string_view key, std::string_view value)>;

  virtual ~Journal() = default;

  virtual Result<std::optional<std::string>> get(std::string_view key) = 0;
  // Visits, in order, the keys that start with `prefix` and are not below `from`.
  virtual Status scan(std::string_view prefix, std::string_view from, const Visitor& visit) = 0;
  // Durable on return; concurrent writes share a sync. A failure is kUnavailable and leaves the
  // batch in doubt: reads do not see it and later writes fail, but it may be there once the journal
  // is opened again.
  virtual Status write(const Batch& batch) = 0;
  // Makes such a change with `keep`. A group's journal first logs what `encode` gives, so that the
  // other members make it too.
  virtual Status write_beside(Annex /*annex*/, const std::function<std::string()>& /*encode*/,
                              const std::function<Status()>& keep) {
    return keep();
  }
  // Fails once another member of the group may have changed the state.
  virtual Status check_in_charge() { return {}; }
  // The error that a write would give because an earlier one failed.
  virtual Status writable() = 0;
  // Has the effect of a failed write, for a failure in the state that is kept beside the journal.
  virtual void give_up(const Error& cause) = 0;
  // Returns the space of erased keys that start with `prefix`.
  virtual void compact(std::string_view prefix) = 0;
};

}  // namespace safius::lhashd
