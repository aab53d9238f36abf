#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/os/env.h"
#include "common/range_locks.h"
#include "nbd_volmgr/filegroup.h"
#include "nbd_volmgr/pin.h"
#include "nbd_volmgr/profile.h"
#include "nbd_volmgr/update.h"

namespace safius {

struct Fileserver;

// For a front end that lets another cache, such as the kernel's, answer for it. Calls come from the
// volume manager's own threads; they must not wait, nor call back into it.
class CacheObserver {
 public:
  virtual ~CacheObserver() = default;

  // Another fileserver waits for `inode`, which nobody has pinned; `keep` is the lock that stays.
  // Returns when it will be safe to let go. If that is still to come, it is asked again then.
  virtual Instant on_recall(InodeNumber inode, LockMode keep) = 0;
  // Changes to `inode` that had been accepted, or advisory locks on it, were lost to another
  // fileserver after this one's lease lapsed.
  virtual void on_loss(InodeNumber inode) = 0;
};

// No lock is dropped without on_recall() sooner than this after its last pin.
inline constexpr Duration kUnannouncedReleaseDelay = std::chrono::seconds(2);

struct StoreSpace {
  uint64_t capacity_bytes = 0;
  uint64_t available_bytes = 0;
  uint64_t inodes = 0;
};

// One fileserver: inodes and their contents, on top of lhashd and storaged. Thread-safe.
//
// If the user loses write access to a filegroup, the uncommitted changes are lost if any of them is
// in it. Once the key itself has ended, every call gives kDenied.
//
// Changes gather in memory and commit all together, within the commit interval and at once on a
// flush or when another fileserver wants an inode. While a server is away, calls that need it wait
// and then carry on; InterruptScope ends such a wait.
class VolumeManager {
 public:
  // Connects, failing if a server does not answer, and first recovers what the profile's dead
  // fileservers left. `job` ("mount /srv/data") tells others who holds a lock.
  static Result<std::unique_ptr<VolumeManager>> start(const Env& env, const Profile& profile,
                                                      const std::string& job);
  // Commits, finishes all frees and signs off. No pin may be left, and no call may follow.
  Status close();
  // Without close() this is as a crash: the next start() recovers from the local log.
  ~VolumeManager();

  const Env& env() const;
  const SiteId& site() const;
  // Null for none. The old observer is not in a call when this returns.
  void set_observer(CacheObserver* observer);

  // kStale if the inode is gone; kCorrupt if its block is damaged or malformed. A thread takes a
  // rename lock before any other pin, and several inodes by rising number.
  Result<Pin> pin(InodeNumber inode, LockMode mode);
  // A pin to keep: other fileservers get kBusy, with this one's name, instead of waiting.
  Result<Pin> hold(InodeNumber inode, LockMode mode);
  // For each use of a kept pin: waits for a running lease, or gives kFenced if the lock was lost.
  Status confirm(const Pin& pin);
  // The latest committed state of an inode, with no lock. Only its attributes and sizes are usable.
  Result<std::shared_ptr<const Inode>> peek(InodeNumber inode);
  // Gets ready for shared pins on many inodes, in two round trips. Skips whatever is not at hand.
  void prefetch(std::span<const InodeNumber> inodes);
  // Lets the cache of blocks exceed its share of the budget by `bytes`, until the next such call.
  void allow_extra_cache(uint64_t bytes);
  // How much longer cached locks are certain to hold. May be negative.
  Duration lease_remaining() const;

  // Waits for room for `bytes` of new data, at most kMaxWriteBytes, and a few inodes' metadata.
  // `pins` are those whose inodes may change; empty ones are skipped. kReadOnly if storaged has
  // been rolled back, and kFenced if a pin's lock has been lost.
  Result<Update> begin_update(std::initializer_list<const Pin*> pins, UpdateKind kind,
                              uint64_t bytes = 0);
  // An empty inode, pinned exclusively, with no round trip.
  Result<Pin> create_inode(Update& update, FilegroupId filegroup, uint32_t record_bytes);

  // These free large ranges in steps, each an Update of its own that ends with `each_step` (for
  // time stamps). They need an exclusive pin and no Update. punch() keeps the size.
  using Step = std::function<void(Update&)>;
  Status resize(const Pin& pin, uint64_t size, const Step& each_step = {});
  Status punch(const Pin& pin, uint64_t offset, uint64_t length, const Step& each_step = {});
  // Deletes an orphan and frees its blocks, in the background. Never waits.
  void reap(InodeNumber orphan);

  // Makes every finished Update durable. kFenced, once, if changes were lost since the last flush.
  Status flush();
  // flush(), then finishes reaping and freeing.
  Status settle();
  Result<StoreSpace> space();
  // kNoSpace unless the store could take `bytes` more now.
  Status check_space(uint64_t bytes);

  // Advisory locks across all fileservers. `mount` is filled in. Setting one gives kWouldBlock on a
  // conflict, or with `wait` waits, or gives kDeadlock. Unlocking what is not locked is free.
  Status set_range_lock(InodeNumber inode, RangeLock lock, bool wait);
  // The pid of a conflict on another fileserver is 0.
  Result<std::optional<RangeLock>> test_range_lock(InodeNumber inode, RangeLock lock);

  Result<Filegroup> find_filegroup(const std::string& name);
  Result<std::vector<Filegroup>> list_filegroups(FilegroupKind kind);
  // Makes and commits a filegroup with a new key. `shape_top` sets up its top inode, which starts
  // `top_size` long and all hole. kExists if the name is taken.
  Result<Filegroup> create_filegroup(const std::string& name, FilegroupKind kind,
                                     uint32_t record_bytes, uint64_t top_size,
                                     const std::function<void(Update&, Inode&)>& shape_top,
                                     Codec codec = Codec::kNone);

  // As of this connection to lhashd; costs no round trip once an inode of it has been pinned.
  Result<Filegroup> filegroup(FilegroupId id);
  // As it is now. The end of a move, and access that was gained, show only here.
  Result<Filegroup> refresh_filegroup(FilegroupId id);
  // kDenied unless the user may write there. Only a refusal costs a round trip.
  Status check_writable(FilegroupId id);

  // Registers a share with a new key, whose top will be `top`, an inode of `source`, and whose
  // codec is that one's. It outlasts this fileserver, so another of the user's can go on with the
  // move.
  Result<Filegroup> begin_move(const std::string& name, InodeNumber top, FilegroupId source);
  // Moves an inode from the source of `share`, which the user owns. Only the inode block is
  // rewritten. The pin is exclusive, the Update was begun with it, and no other thread uses it.
  Status move_inode(Update& update, const Pin& pin, FilegroupId share);
  // Commits, and ends the move for good. kFenced, and the move goes on, if changes were lost.
  Status finish_move(FilegroupId share);

 private:
  explicit VolumeManager(std::unique_ptr<Fileserver> parts);
  Result<InodeNumber> new_inode_number();

  std::unique_ptr<Fileserver> parts_;
  std::atomic<uint64_t> inodes_made_ = 0;
};

}  // namespace safius
