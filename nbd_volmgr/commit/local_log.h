#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/os/disk.h"
#include "nbd_volmgr/commit/log_state.h"

namespace safius {

// One fileserver's LogState on its own disk, as NONCE.log, beside NONCE.lock, which is locked while
// its process lives. It holds addresses and signed statements: no data and no keys. Thread-safe.
class LocalLog {
 public:
  // Durable on return.
  static Result<std::unique_ptr<LocalLog>> create(Disk& disk, const std::string& directory,
                                                  const SiteId& site, const Nonce& nonce);
  static Result<std::vector<Nonce>> list(Disk& disk, const std::string& directory);
  // kBusy if its process lives, and kNotFound if another process has just finished with it.
  static Result<std::unique_ptr<LocalLog>> take_over(Disk& disk, const std::string& directory,
                                                     const SiteId& site, const Nonce& nonce);

  const Nonce& nonce() const { return nonce_; }

  // Applies a record now; sync() makes it durable.
  Status append(LogRecord type, std::string_view body = {});
  Status append(LogRecord type, uint64_t number);
  // Makes every record so far durable. May be tried again after a failure.
  Status sync();
  // sync(), unless the latest intent is durable already.
  Status sync_intent();
  // Why the last sync failed; empty if it did not.
  std::string fault();

  // Runs `look` on the state, which nothing changes meanwhile.
  template <typename Look>
  auto with_state(Look look) {
    const std::lock_guard lock(mutex_);
    return look(static_cast<const LogState&>(state_));
  }
  // The next blocks to free. Abandoned stores are not among them until the record that abandoned
  // them is durable, since recovery could not account for their frees.
  std::vector<BlockRef> next_frees(size_t most);
  uint64_t owed_frees() const { return owed_frees_; }
  uint64_t receipt_bytes() const { return receipt_bytes_; }

  Status remove();
  // Renames a log that must not be acted on, to NONCE.stale.
  Status set_aside();

 private:
  LocalLog(Disk& disk, std::string directory, const SiteId& site, const Nonce& nonce);

  std::string path(std::string_view suffix) const;
  Status lock();
  Status replay();
  Status write_records(const std::string& records);
  Status rewrite(const std::string& snapshot);

  Disk& disk_;
  const std::string directory_;
  const SiteId site_;
  const Nonce nonce_;
  std::unique_ptr<File> lock_file_;

  std::mutex file_mutex_;       // before `mutex_`
  std::unique_ptr<File> file_;  // null if the next sync must write the log anew
  uint64_t file_end_ = 0;
  uint64_t zeroed_end_ = 0;
  uint64_t rewrite_at_ = 0;

  std::mutex mutex_;
  LogState state_;
  std::string unwritten_;
  std::string fault_;
  uint64_t records_ = 0;
  uint64_t durable_records_ = 0;
  uint64_t last_abandon_ = 0;  // as a count of records
  uint64_t last_intent_ = 0;   // likewise
  std::atomic<uint64_t> owed_frees_ = 0;
  std::atomic<uint64_t> receipt_bytes_ = 0;
};

}  // namespace safius
