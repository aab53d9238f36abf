#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>
#include <set>
#include <span>
#include <unordered_map>
#include <vector>

#include "common/statements/commit.h"
#include "nbd_volmgr/inode_codec.h"
#include "nbd_volmgr/locks/lhash_client.h"
#include "nbd_volmgr/locks/lock_entry.h"
#include "nbd_volmgr/pin.h"

namespace safius {

namespace lhash {
class LockReply_Entry;
class ReleaseNotice;
}  // namespace lhash

enum class PinKind : uint8_t {
  kPlain,
  kHold,     // see VolumeManager::hold()
  kSalvage,  // for deleting an orphan: one whose block is damaged comes as an empty one
};

// The inodes in memory, and the locks that make them current. A lock is asked for on first use and
// kept until it is recalled or idle, and never goes while its inode has uncommitted changes.
// Thread-safe.
class InodeTable final : public LockHolder {
 public:
  struct Events {
    std::function<void()> request_commit;
    std::function<Instant(InodeNumber, LockMode keep)> on_recall;  // as in CacheObserver
  };

  InodeTable(Clock& clock, LhashClient& lhashd, InodeCodec& codec, BlockReader& reader,
             uint64_t budget_bytes, Duration idle_time);
  void start(Events events);
  void stop() { worker_.stop(); }

  // As in VolumeManager.
  Result<Pin> pin(InodeNumber number, LockMode mode, PinKind kind);
  Status confirm(const Pin& pin);
  void prefetch(std::span<const InodeNumber> numbers);
  // Pins an inode that this fileserver has just made.
  Pin adopt(std::shared_ptr<Inode> inode);

  // For the committer: the commit that is about to be sent, and the end of a transaction.
  void stage(uint64_t txid, const std::vector<InodeChange>& changes);
  void settle(uint64_t transaction, std::span<const std::shared_ptr<Inode>> inodes, bool committed);

  void list_claims(uint64_t last_txid, lhash::ReclaimCall& claims) override;
  void on_reclaimed(const lhash::ReclaimReply& reply) override;
  void on_notice(const Frame& notice) override;
  void on_connection_change() override;

 private:
  friend class Pin;
  using Lock = std::unique_lock<std::mutex>;

  // inode_table.cc: pins, and the memory that inodes take.
  LockEntry& entry_of(InodeNumber number);
  LockEntry* find(InodeNumber number);
  Status await_turn(Lock& lock, LockEntry& entry, LockWaiter& waiter);
  bool is_pinnable(const LockEntry& entry, const LockWaiter& waiter, Instant now) const;
  Pin make_pin(LockEntry& entry, LockMode mode);
  Result<bool> load(Lock& lock, LockEntry& entry, PinKind kind);
  void unpin(Pin& pin);
  void set_inode(LockEntry& entry, std::shared_ptr<Inode> inode);
  void evict_inodes();
  void forget_if_unused(LockEntry& entry);
  bool is_uncommitted(const LockEntry& entry) const;
  bool are_locks_good(Instant now) const;

  // inode_table_locking.cc: asking lhashd, and staying in step with it.
  void request(const std::vector<InodeNumber>& numbers, LockMode mode, bool hold, bool wait);
  void on_answer(LockEntry& entry, LockMode mode, bool hold, const lhash::LockReply_Entry& answer);
  void apply_staged();
  void lose(LockEntry& entry);

  // inode_table_release.cc: the thread that gives locks back.
  void run();
  Instant serve_recall(Lock& lock, InodeNumber number, lhash::ReleaseNotice& notice);
  bool is_releasable(const LockEntry& entry) const;
  void release_idle(lhash::ReleaseNotice& notice);
  void release(LockEntry& entry, LockMode keep, lhash::ReleaseNotice& notice);
  void send(lhash::ReleaseNotice& notice);

  Clock& clock_;
  LhashClient& lhashd_;
  InodeCodec& codec_;
  BlockReader& reader_;
  const uint64_t inode_budget_bytes_;
  const size_t entry_budget_;
  const Duration idle_time_;
  Events events_;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::condition_variable work_;
  std::unordered_map<InodeNumber, LockEntry> entries_;
  std::list<LockEntry*> all_;     // least recently used first
  std::list<LockEntry*> loaded_;  // likewise
  uint64_t inode_bytes_ = 0;
  std::set<InodeNumber> recalled_;
  bool has_work_ = false;
  uint64_t settled_ = 0;  // the last transaction that ended
  uint64_t doomed_ = 0;   // the last transaction that changed an inode whose lock was lost
  uint64_t staged_txid_ = 0;
  std::vector<InodeChange> staged_;
  Worker worker_{mutex_, work_};
};

}  // namespace safius
