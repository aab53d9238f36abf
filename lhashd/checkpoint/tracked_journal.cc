#include "lhashd/checkpoint/tracked_journal.h"

#include <algorithm>

#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/rows.h"
#include "lhashd/recovery/rows.h"

namespace safius::lhashd {
namespace {

using Need = TrackedJournal::Need;

MountId last_mount_in(Journal& journal) {
  const auto totals = read_row<TotalsRow>(journal, key_of(Table::kTotals));
  return totals ? totals->last_mount : MountId{UINT32_MAX};
}

Need need_for(const Batch::Edit& edit, MountId last_mount) {
  ByteReader key(edit.key);
  switch (key.get<Table>()) {
    // A site that is only read and audited is idle. A commit also changes the i-tbl.
    case Table::kAudits:
    case Table::kTotals:
    case Table::kProgress:
      return Need::kNone;
    case Table::kRepairs: {
      const auto row = key.get<RecoveryRow>();
      const bool is_mark = row == RecoveryRow::kLastMark || row == RecoveryRow::kRunMarks;
      return is_mark ? Need::kNone : Need::kOnSchedule;
    }
    case Table::kMounts:
      // A rebuilt lhashd should not wait for a mount that has retired.
      return !edit.value && key.get<MountId>() <= last_mount ? Need::kOnSchedule : Need::kNone;
    case Table::kKeys:
    case Table::kUsers:
    case Table::kParties:
    case Table::kDelegations:
    case Table::kFilegroups:
    case Table::kWraps:
    case Table::kEpochs:
    case Table::kRuleChanges:
      return Need::kSoon;
    default:
      return Need::kOnSchedule;
  }
}

class CheckpointedRows final : public JournalCut {
 public:
  explicit CheckpointedRows(std::unique_ptr<JournalCut> all) : all_(std::move(all)) {}

  // It leaps over what is left out, as the evidence can be most of the journal.
  Status scan(std::string_view from, const Journal::Visitor& visit) override {
    for (std::optional<std::string> next(from); next;) {
      const std::string start = *std::exchange(next, std::nullopt);
      TRY(all_->scan(start, [&](std::string_view key, std::string_view value) -> Result<bool> {
        if (is_checkpointed(key)) return visit(key, value);
        ++next.emplace(key.substr(0, Table(key.front()) == Table::kCheckpoints ? 2 : 1)).back();
        return false;
      }));
    }
    return {};
  }

 private:
  const std::unique_ptr<JournalCut> all_;
};

}  // namespace

bool is_checkpointed(std::string_view key) {
  ByteReader reader(key);
  switch (reader.get<Table>()) {
    case Table::kGrants:
    case Table::kGrantSubjects:
    case Table::kSignedCommits:
    case Table::kSealed:
    case Table::kLastOrder:
    case Table::kLastPrune:
    case Table::kGroupPlace:
      return false;
    case Table::kCheckpoints: {
      const auto table = reader.get<CheckpointTable>();
      return table != CheckpointTable::kState && table != CheckpointTable::kPages &&
             table != CheckpointTable::kGarbage;
    }
    default:
      return true;
  }
}

TrackedJournal::TrackedJournal(std::unique_ptr<CuttableJournal> inner)
    : inner_(std::move(inner)), last_mount_(last_mount_in(*inner_)) {}

Status TrackedJournal::write(const Batch& batch) {
  std::unique_lock lock(mutex_);
  const auto place = being_written_.insert(being_written_.end(), &batch);
  lock.unlock();
  Status written = inner_->write(batch);
  lock.lock();
  being_written_.erase(place);
  note(batch);
  return written;
}

void TrackedJournal::note(const Batch& batch) {
  for (const Batch::Edit& edit : batch.edits) {
    if (!is_checkpointed(edit.key)) continue;
    need_ = std::max(need_, need_for(edit, last_mount_));
    if (changed_) changed_->insert(edit.key);
    if (changed_ && changed_->size() > kMaxTrackedKeys) changed_.reset();
  }
}

// A write under way may fall on either side of the cut, so it counts for both.
TrackedJournal::Cut TrackedJournal::cut() {
  const std::lock_guard lock(mutex_);
  for (const Batch* batch : being_written_) note(*batch);
  need_ = Need::kNone;
  Cut cut{std::make_unique<CheckpointedRows>(inner_->cut()), std::exchange(changed_, KeySet())};
  last_mount_ = last_mount_in(*inner_);
  return cut;
}

Need TrackedJournal::need() {
  const std::lock_guard lock(mutex_);
  return need_;
}

}  // namespace safius::lhashd
