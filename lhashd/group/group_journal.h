#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>

#include "lhashd/group/leadership.h"
#include "lhashd/group/replica.h"

namespace safius::lhashd {

// The leader's journal. A write is durable once it is in etcd's log, and is then applied to the
// replica, which serves the reads. Any failure ends the term.
class GroupJournal final : public CuttableJournal {
 public:
  struct Parts {
    const Env& env;
    const GroupSettings& settings;
    const LogFormat& format;
    Board& board;
    Leadership& leadership;
    Replica& replica;
  };

  // Starts the term's part of the log.
  static Result<std::unique_ptr<GroupJournal>> open(const Parts& parts);
  explicit GroupJournal(const Parts& parts) : parts_(parts), local_(parts.replica.journal()) {}

  Result<std::optional<std::string>> get(std::string_view key) override { return local_.get(key); }
  Status scan(std::string_view prefix, std::string_view from, const Visitor& visit) override {
    return local_.scan(prefix, from, visit);
  }
  std::unique_ptr<JournalCut> cut() override { return local_.cut(); }
  void compact(std::string_view prefix) override { local_.compact(prefix); }

  Status write(const Batch& batch) override;
  Status write_beside(Annex annex, const std::function<std::string()>& encode,
                      const std::function<Status()>& keep) override;
  Status writable() override { return parts_.leadership.check(); }
  Status check_in_charge() override { return parts_.leadership.check(); }
  void give_up(const Error& cause) override { parts_.leadership.end(cause); }

 private:
  Status append_item(ItemKind kind, std::string_view bytes);
  Status append(const Piece& piece);
  Status append_entry(std::span<const Piece> pieces);

  const Parts parts_;
  LocalJournal& local_;
  std::mutex one_long_item_;

  std::mutex mutex_;
  std::condition_variable appended_;
  std::deque<Piece> waiting_;
  uint64_t submitted_ = 0;
  uint64_t durable_ = 0;
  bool is_appending_ = false;
};

}  // namespace safius::lhashd
