#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "common/wire/key_connections.h"
#include "lhashd/config.h"
#include "lhashd/evidence.h"
#include "lhashd/incidents.h"
#include "lhashd/lock_table.h"
#include "lhashd/mount_table.h"
#include "lhashd/range_table.h"
#include "lhashd/rule_book.h"
#include "lhashd/rule_sender.h"

namespace safius::lhashd {

class Auditor;
class Checkpointer;
struct Notary;

// One client connection. Core::mutex guards `mount` and `closed`.
struct Connection {
  const std::shared_ptr<ClientLink> link;
  std::shared_ptr<Mount> mount;
  bool closed = false;
};

struct RangeCall {
  uint32_t id = 0;
  InodeNumber inode{};
  RangeLock lock;
  RangeTable::Action action = RangeTable::Action::kTry;
};

// The time after a restart in which mounts reclaim their locks and nobody gets a new one.
struct Grace {
  bool active = false;
  Instant deadline{};
  std::set<MountId> awaited;
  std::map<MountId, std::vector<RangeCall>> range_calls;  // put off until it ends
};

// What the calls share. It lasts from one opening of the journal to its closing, and refers to the
// constructor's arguments all that time.
struct Core {
  Core(const Env& environment, const Config& settings, const Credentials& credentials,
       Journal& stable_storage);

  const Env env;
  const Config& config;
  const Credentials& self;
  Journal& journal;
  Evidence evidence;
  RuleBook rules;
  Incidents incidents;
  KeyConnections connections;
  // These are set before the first call, and last as long as calls do.
  Notary* notary = nullptr;
  Auditor* auditor = nullptr;
  Checkpointer* checkpointer = nullptr;
  std::atomic<bool> stopping = false;  // long work must end

  // Held while keys, parties or filegroups change, as rule changes follow one another. Locks and
  // plain commits never take it, and it is never taken under `mutex`.
  std::mutex amendment_mutex;
  // No delegation expires before this time. It changes under `amendment_mutex`.
  std::atomic<uint64_t> next_expiry_seconds = 0;

  // Guards what follows. It is never held across a write or a signature check. Whatever a mount is
  // told about locks is posted under it, which puts grants and recalls in order.
  std::mutex mutex;
  std::condition_variable changed;  // for every wait on `mutex` but the timer's
  MountTable mounts;
  LockTable locks;
  RangeTable ranges;
  Grace grace;
  uint64_t lock_calls = 0;
  uint64_t commits = 0;

  RuleSender sender;  // last, as its waiters take `mutex`; so never call it under that
};

// The connection's mount, unless it has none or has been fenced off. The caller holds Core::mutex.
Result<std::shared_ptr<Mount>> attached_mount(const Connection& connection);
// The same, for calls that must follow the last RECLAIM.
Result<std::shared_ptr<Mount>> reclaimed_mount(Core& core, const Connection& connection);

// The caller holds Core::mutex.
void extend_lease(Core& core, Mount& mount);

// The access of the mount's user. If there is any, the filegroup's barriers cover the mount from
// now on, so whatever is read after this call cannot miss one. The caller holds Core::mutex.
Access use_filegroup(Core& core, MountId mount, FilegroupId filegroup);

// Waits until storaged has granted a rule change, refuses it, or the connection ends. The caller
// holds no lock.
Status await_rules(Core& core, const Connection& connection, uint64_t incarnation);
Failure connection_closed();

// Names a mount for people.
std::string describe(const Mount& mount);

// Owns a mount's `busy` flag, so that no other connection attaches to it. Made and destroyed
// without Core::mutex.
class BusyMount {
 public:
  // Waits for the flag, and fails as attached_mount() does.
  static Result<BusyMount> acquire(Core& core, const Connection& connection);
  BusyMount(BusyMount&&) noexcept = default;
  ~BusyMount();

  Mount& operator*() const { return *mount_; }
  Mount* operator->() const { return mount_.get(); }

 private:
  BusyMount(Core& core, std::shared_ptr<Mount> mount) : core_(core), mount_(std::move(mount)) {}

  Core& core_;
  std::shared_ptr<Mount> mount_;
};

}  // namespace safius::lhashd
