#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/os/disk.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// A journal as it was at one moment. It must not outlive the journal. Not thread-safe.
class JournalCut {
 public:
  virtual ~JournalCut() = default;
  // Visits, in order, the keys that are not below `from`.
  virtual Status scan(std::string_view from, const Journal::Visitor& visit) = 0;
};

class CuttableJournal : public Journal {
 public:
  // Quick, and keeps no writer waiting. Each batch is in the cut entirely or not at all.
  virtual std::unique_ptr<JournalCut> cut() = 0;
};

class LocalJournal : public CuttableJournal {
 public:
  // Durable only with the next write(). A crash keeps the earlier of such batches.
  virtual Status write_lazily(const Batch& batch) = 0;
};

// A Journal in a LevelDB directory. `on_failure` runs once, on the thread of the first write that
// fails. kNotFound if the directory holds none and `create` is false.
Result<std::unique_ptr<LocalJournal>> open_level_journal(Disk& disk, const std::string& directory,
                                                         bool create,
                                                         std::function<void()> on_failure);

// Tries whether the disk takes what opening the journal and the ledger again would write.
Status check_room_to_reopen(Disk& disk, const std::string& directory);

}  // namespace safius::lhashd
