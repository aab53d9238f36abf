#pragma once

#include <cstdint>
#include <deque>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "common/statements/grant.h"
#include "common/statements/request.h"

namespace safius {

enum class LogRecord : uint8_t {
  kSnapshot = 1,   // the whole state; first in every log
  kRequested = 2,  // a signed request, about to be sent
  kGranted = 3,    // its grant, or no bytes if only a later batch shows that there was one
  kWithdrawn = 4,  // recovery found that it was never granted
  kIntent = 5,     // the stores that the next commit keeps, and the blocks that it replaces
  kCommitted = 6,
  kAbandoned = 7,  // stores that no commit will keep
  kDelivered = 8,  // how many receipts lhashd has taken
  kForfeited = 9,  // filegroups that the user may no longer write; the open request was refused
  kSigner = 10,    // a key that signs this stream's requests
};

// What a fileserver must remember to leak nothing and to free nothing too soon. Records drive it in
// the same way in a running process and in recovery.
//
// Stores are numbered in the order that they are sent, so a number says which ones a commit keeps.
struct LogState {
  struct Intent {
    uint64_t stores = 0;
    std::vector<BlockRef> frees;
  };

  uint64_t next_count = 0;      // operations granted
  uint64_t stores = 0;          // stores granted
  uint64_t txid = 0;            // the last commit known to have applied
  uint64_t settled_stores = 0;  // those below were kept by a commit, or abandoned
  std::deque<BlockRef>
      unsettled;              // the granted stores from `settled_stores` on; size 0 if forfeited
  std::deque<BlockRef> owed;  // to be freed, in this order
  std::optional<Signed> request;  // not known to be granted
  std::optional<Intent> intent;   // of commit `txid` + 1
  std::deque<Receipt> receipts;   // that lhashd may not have
  uint64_t receipt_bytes = 0;
  std::set<PublicKey> signers;  // several if the user's key was replaced before recovery

  // kCorrupt if the record is malformed or cannot follow this state, which is then of no use.
  Status apply(const SiteId& site, LogRecord type, std::string_view body);

  std::string encode_snapshot() const;
  static std::string encode_intent(const Intent& intent);
  static std::string encode_forfeit(const std::set<FilegroupId>& filegroups);
};

}  // namespace safius
