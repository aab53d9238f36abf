#pragma once

#include <list>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>

#include "common/ids.h"
#include "lhashd/level_journal.h"

namespace safius::lhashd {

inline constexpr size_t kMaxTrackedKeys = 1 << 17;

using KeySet = std::set<std::string, std::less<>>;

// A Journal that notes which checkpointed rows change from one cut to the next. Thread-safe.
class TrackedJournal final : public Journal {
 public:
  // How soon the changes since the last cut call for a checkpoint. Ordered by strength.
  enum class Need : uint8_t { kNone, kOnSchedule, kSoon };

  struct Cut {
    std::unique_ptr<JournalCut> rows;  // the checkpointed ones alone
    // Every key that may differ from the last cut. None for the first cut, or past kMaxTrackedKeys.
    std::optional<KeySet> changed;
  };

  explicit TrackedJournal(std::unique_ptr<CuttableJournal> inner);

  Cut cut();
  Need need();

  Result<std::optional<std::string>> get(std::string_view key) override { return inner_->get(key); }
  Status scan(std::string_view prefix, std::string_view from, const Visitor& visit) override {
    return inner_->scan(prefix, from, visit);
  }
  Status write(const Batch& batch) override;
  Status write_beside(Annex annex, const std::function<std::string()>& encode,
                      const std::function<Status()>& keep) override {
    return inner_->write_beside(annex, encode, keep);
  }
  Status check_in_charge() override { return inner_->check_in_charge(); }
  Status writable() override { return inner_->writable(); }
  void give_up(const Error& cause) override { inner_->give_up(cause); }
  void compact(std::string_view prefix) override { inner_->compact(prefix); }

 private:
  void note(const Batch& batch);

  const std::unique_ptr<CuttableJournal> inner_;
  std::mutex mutex_;
  std::list<const Batch*> being_written_;
  std::optional<KeySet> changed_;
  Need need_ = Need::kNone;
  MountId last_mount_{};  // no later one is in the last cut
};

}  // namespace safius::lhashd
