#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <unordered_map>
#include <unordered_set>
#include <variant>
#include <vector>

#include "common/ids.h"

namespace safius::lhashd {

enum class Presence : uint8_t {
  kAway,  // keeps its locks, but hears no recalls: it is not connected, or is still reclaiming
  kPresent,
  kLapsed,  // its locks go to whoever asks
};

struct LockRequest {
  MountId mount{};
  InodeNumber inode{};
  LockMode mode = LockMode::kShared;  // never kNone
  bool hold = false;
  uint32_t call = 0;  // comes back with the answer to a request that waited
};

struct LockAnswer {
  enum class Outcome : uint8_t { kGranted, kContended, kHeld, kAbsent };

  Outcome outcome = Outcome::kContended;
  uint64_t ticket = 0;  // with kGranted
  MountId holder{};     // with kHeld
};

// Who holds and who waits for each inode's lock. It does no I/O and knows nothing of time or
// access rights: what mounts must be told collects as events. Not thread-safe.
class LockTable {
 public:
  struct Answered {
    LockRequest request;
    LockAnswer answer;
  };
  struct Recalled {
    MountId mount{};
    InodeNumber inode{};
    LockMode keep = LockMode::kNone;
  };
  using Event = std::variant<Answered, Recalled>;

  struct Holding {
    MountId mount{};
    LockMode mode = LockMode::kNone;
  };

  struct Tenure {
    MountId mount{};
    InodeNumber inode{};
    LockMode mode = LockMode::kNone;
    uint64_t ticket = 0;
    uint64_t spell = 0;  // changes when the lock is gained or weakened, and at no other time
  };

  // Never waits or recalls. `despite_pause` is for a lock that no other mount can claim.
  LockAnswer try_lock(const LockRequest& request, bool despite_pause = false);
  // Queues a request that try_lock() found contended. An Answered event ends the wait.
  void enqueue(const LockRequest& request);
  // Weakens a lock to `keep`. Does nothing unless `ticket` is the lock's latest.
  void release(MountId mount, InodeNumber inode, LockMode keep, uint64_t ticket);

  // A mount is kAway until told otherwise.
  void set_presence(MountId mount, Presence presence);
  // Forgets the mount's waiting requests, and returns their calls.
  std::vector<uint32_t> drop_waiting(MountId mount);
  // Forgets the mount, with its locks and waiting requests.
  void drop_mount(MountId mount);

  // Reclaiming, for a mount that is kAway. reclaim() gives the lock exactly the claimed mode and
  // hold, and ticket 0. It succeeds if the mount has the lock that strongly or, with `may_add`, if
  // nothing conflicts. finish_reclaim() releases the locks not claimed since begin_reclaim().
  void begin_reclaim(MountId mount);
  bool reclaim(const LockRequest& claim, bool may_add);
  void finish_reclaim(MountId mount);

  // While the table is paused, no mount gains or strengthens a lock except by reclaim() or pin().
  void set_paused(bool paused);

  // From pin() to unpin() nobody gains the lock, whatever becomes of `mount`. It must hold the lock
  // exclusively, or else the inode is new and the mount now does, with ticket 0.
  void pin(MountId mount, InodeNumber inode);
  enum class Fate : uint8_t {
    kStays,
    kOrphaned,  // the requests of mounts other than `mount` are answered kAbsent
    kGone,      // so are its own, and the lock is dropped
  };
  void unpin(MountId mount, InodeNumber inode, Fate fate);

  // In the order in which mounts must hear of them.
  std::vector<Event> take_events();

  Presence presence_of(MountId mount) const;
  LockMode mode_of(MountId mount, InodeNumber inode) const;
  // One holder that has not lapsed, with a hold if there is any.
  std::optional<Holding> holder_of(InodeNumber inode) const;
  std::vector<Tenure> tenures_of(MountId mount) const;
  // The locks of mounts that have not lapsed that stand against a waiting request.
  std::vector<Tenure> obstructions() const;
  // The highest lock that the mount is queued for, or 0.
  InodeNumber highest_awaited(MountId mount) const;
  size_t held_count(MountId mount) const;
  size_t waiting_count(MountId mount) const;
  bool has_waiters() const { return !contended_.empty(); }
  // False only if nobody has been granted the lock, or has reclaimed it, since the table was made.
  bool may_have_granted(InodeNumber inode) const;
  size_t inode_count() const { return entries_.size(); }

 private:
  struct Holder {
    MountId mount{};
    LockMode mode = LockMode::kNone;
    LockMode recalled_to = LockMode::kExclusive;  // the least asked of it under this ticket
    bool hold = false;
    bool claimed = true;
    uint64_t ticket = 0;
    uint64_t spell = 0;
  };
  struct Entry {
    std::vector<Holder> holders;
    std::vector<LockRequest> queue;
    bool pinned = false;
  };
  struct MountLocks {
    Presence presence = Presence::kAway;
    std::unordered_set<InodeNumber> held;
    std::unordered_multiset<InodeNumber> waiting;
  };

  static Holder* find_holder(Entry& entry, MountId mount);
  Holder& add_holder(Entry& entry, MountId mount, InodeNumber inode);
  template <typename Predicate>
  void remove_holders(Entry& entry, InodeNumber inode, Predicate chosen);
  template <typename Decide>
  void answer_waiting(Entry& entry, Decide decide);

  std::optional<LockAnswer> refusal_by_hold(const Entry& entry, const LockRequest& request) const;
  bool is_free_for(const Entry& entry, const LockRequest& request) const;
  LockAnswer grant(Entry& entry, const LockRequest& request);
  void remember_grant(InodeNumber inode);
  void recall_holders(Entry& entry, InodeNumber inode);
  void settle(InodeNumber inode);
  void settle_contended();

  std::unordered_map<InodeNumber, Entry> entries_;
  std::unordered_set<InodeNumber> contended_;  // those with a queue
  std::unordered_map<MountId, MountLocks> mounts_;
  std::vector<Event> events_;
  std::unordered_set<InodeNumber> granted_;  // until it is full
  uint64_t last_ticket_ = 0;
  uint64_t last_spell_ = 0;
  bool paused_ = false;
};

}  // namespace safius::lhashd
