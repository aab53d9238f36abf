#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "lhashd/checkpoint/page.h"
#include "lhashd/journal.h"
#include "lhashd/storage_line.h"

namespace safius::lhashd {

// Lists a page among those that are to be freed, or takes it off that list.
void mark_garbage(Batch& batch, const BlockRef& page);
void unmark_garbage(Batch& batch, const BlockRef& page);

// lhashd's own stream of stores and frees. Every page is durably marked as garbage before its store
// is signed for, so whatever a crash leaves is freed later. Not thread-safe. After a failure a
// request may be in doubt, and the stream must be fenced and replaced.
class PageStream {
 public:
  PageStream(Core& core, const Nonce& nonce) : core_(core), nonce_(nonce), line_(core) {}

  // Comes before each run of calls, since the connection may have gone meanwhile.
  Status open() { return bind(nonce_); }
  // Makes sure that no request of an earlier stream is granted from now on. open() follows.
  Status fence(const Nonce& earlier) { return bind(earlier); }

  // Encrypts a page under a new key. It is granted once flush() has succeeded.
  Result<PagePointer> add(std::string page);
  Status flush();
  // Frees and unmarks every marked page. Returns how many there were.
  Result<uint64_t> free_garbage();

 private:
  Status bind(const Nonce& nonce);
  // Writes `batch` with the receipt.
  Status request(OperationKind kind, const std::vector<BlockRef>& pages, Batch& batch);

  Core& core_;
  const Nonce nonce_;
  StorageLine line_;
  uint64_t next_count_ = 0;
  std::vector<BlockRef> unsent_;
  std::string unsent_bytes_;
  uint64_t unsent_cost_ = 0;
};

}  // namespace safius::lhashd
