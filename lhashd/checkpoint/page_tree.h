#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "lhashd/checkpoint/page_stream.h"
#include "lhashd/checkpoint/tracked_journal.h"

namespace safius::lhashd {

// Only a page with a single row is larger.
inline constexpr size_t kCheckpointPageBytes = 16 * kKiB;

// The shape of the latest checkpoint: where each page starts, and a digest of its rows. The journal
// has the same, so that the next checkpoint needs nothing from storaged. It takes about 200 bytes
// for each page. Not thread-safe.
//
// Changes add their rows to a batch, which the caller writes. After a failure, load the tree again.
class PageTree {
 public:
  struct Entry {
    PagePointer pointer;
    Digest digest;

    void write_to(ByteWriter& writer) const;
    static Entry read_from(ByteReader& reader);
  };
  using Level = std::map<std::string, Entry, std::less<>>;  // by first key

  static Result<PageTree> load(Journal& journal);

  // Whether the leaves have exactly these rows.
  Result<bool> matches(JournalCut& rows) const;
  // Stores the pages that differ from the cut, and sets the root's top page and level. The batch
  // marks the replaced pages as garbage, and unmarks the new ones.
  Status update(const TrackedJournal::Cut& cut, PageStream& stream, Batch& batch,
                CheckpointRoot& root);
  // Gives up the pages from this level on.
  void discard(size_t lowest_level, Batch& batch);

 private:
  std::vector<Level> levels_;  // from the leaves up
};

}  // namespace safius::lhashd
