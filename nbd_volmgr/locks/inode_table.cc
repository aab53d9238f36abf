#include "nbd_volmgr/locks/inode_table.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/wire/lhash.pb.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius {
namespace {

constexpr uint64_t kEntryBytes = 256;

}  // namespace

Pin& Pin::operator=(Pin&& other) noexcept {
  if (this == &other) return *this;
  reset();
  table_ = std::exchange(other.table_, nullptr);
  entry_ = other.entry_;
  mode_ = other.mode_;
  inode_ = std::move(other.inode_);
  return *this;
}

void Pin::reset() {
  if (table_ != nullptr) std::exchange(table_, nullptr)->unpin(*this);
  inode_.reset();
}

InodeTable::InodeTable(Clock& clock, LhashClient& lhashd, InodeCodec& codec, BlockReader& reader,
                       uint64_t budget_bytes, Duration idle_time)
    : clock_(clock),
      lhashd_(lhashd),
      codec_(codec),
      reader_(reader),
      inode_budget_bytes_(budget_bytes - budget_bytes / 4),
      entry_budget_(std::min<size_t>(budget_bytes / 4 / kEntryBytes, kMaxLocksPerMount / 2)),
      idle_time_(std::max(idle_time, kUnannouncedReleaseDelay)) {}

void InodeTable::start(Events events) {
  events_ = std::move(events);
  worker_.start([this] { run(); });
}

LockEntry& InodeTable::entry_of(InodeNumber number) {
  const auto [found, is_new] = entries_.try_emplace(number);
  LockEntry& entry = found->second;
  if (is_new) {
    entry.number = number;
    entry.used_at = clock_.now();
    entry.in_all = all_.insert(all_.end(), &entry);
  }
  return entry;
}

LockEntry* InodeTable::find(InodeNumber number) {
  const auto found = entries_.find(number);
  return found == entries_.end() ? nullptr : &found->second;
}

void InodeTable::forget_if_unused(LockEntry& entry) {
  if (entry.mode != LockMode::kNone || entry.is_in_use()) return;
  set_inode(entry, nullptr);
  all_.erase(entry.in_all);
  entries_.erase(InodeNumber(entry.number));
}

bool InodeTable::is_uncommitted(const LockEntry& entry) const {
  return entry.inode && entry.inode->changed_in_ > settled_;
}

// Nothing starts on top of changes that are about to be dropped.
bool InodeTable::are_locks_good(Instant now) const {
  return now < lhashd_.lease_end() && doomed_ <= settled_;
}

bool InodeTable::is_pinnable(const LockEntry& entry, const LockWaiter& waiter, Instant now) const {
  const bool is_spared = !entry.recall || waiter.mode <= *entry.recall || entry.is_first_use_owed ||
                         now < entry.granted_at + kLockTenure;
  return entry.mode >= waiter.mode && (entry.is_held || !waiter.wants_hold) && is_spared &&
         (waiter.mode == LockMode::kShared ? !entry.has_writer : !entry.is_pinned()) &&
         are_locks_good(now);
}

Status InodeTable::await_turn(Lock& lock, LockEntry& entry, LockWaiter& waiter) {
  if (entry.waiters.empty() && is_pinnable(entry, waiter, clock_.now())) return {};

  const auto place = entry.waiters.insert(entry.waiters.end(), &waiter);
  const Status waited = wait_for(clock_, changed_, lock, [&] {
    if (waiter.refusal) return true;
    if (entry.waiters.front() != &waiter) return false;
    const Instant now = clock_.now();
    if (is_pinnable(entry, waiter, now)) return true;
    const bool has_lock = entry.mode >= waiter.mode && (entry.is_held || !waiter.wants_hold);
    if (!has_lock && entry.is_first_use_owed) {
      entry.is_first_use_owed = false;
      has_work_ = true;
      work_.notify_one();
    }
    if (!has_lock && !entry.is_requested && doomed_ <= settled_) {
      request({entry.number}, std::max(waiter.mode, entry.mode), waiter.wants_hold, true);
    }
    if (!entry.is_requested && (!has_lock || !are_locks_good(now)))
      waiter.refusal = lhashd_.fault();
    return waiter.refusal.has_value();
  });

  if (place == entry.waiters.begin()) entry.is_first_use_owed = false;
  entry.waiters.erase(place);
  if (!entry.waiters.empty()) changed_.notify_all();
  if (entry.recall) {
    has_work_ = true;
    work_.notify_one();
  }
  TRY(waited);
  return waiter.refusal ? Failure(std::move(*waiter.refusal)) : Status();
}

Pin InodeTable::make_pin(LockEntry& entry, LockMode mode) {
  if (mode == LockMode::kShared) {
    ++entry.readers;
  } else {
    entry.has_writer = true;
  }
  ++entry.uses;
  Pin pin;
  pin.table_ = this;
  pin.entry_ = &entry;
  pin.mode_ = mode;
  return pin;
}

Result<Pin> InodeTable::pin(InodeNumber number, LockMode mode, PinKind kind) {
  while (true) {
    Pin pin;  // outlives the lock, which its destructor takes
    Lock lock(mutex_);
    LockEntry& entry = entry_of(number);
    LockWaiter waiter{mode, kind == PinKind::kHold};
    if (const Status turn = await_turn(lock, entry, waiter); !turn) {
      forget_if_unused(entry);
      return Failure(turn.error());
    }
    pin = make_pin(entry, mode);
    if (is_rename_lock(number)) return pin;
    if (!entry.inode) {
      ASSIGN(const bool is_current, load(lock, entry, kind));
      if (!is_current) continue;
    }
    if (entry.inode->is_deleted_)
      return fail(Errc::kStale, "inode {} has been deleted", raw(number));
    pin.inode_ = entry.inode;
    return pin;
  }
}

// False if the lock was lost, or may have been, during the load.
Result<bool> InodeTable::load(Lock& lock, LockEntry& entry, PinKind kind) {
  const InodeNumber number = entry.number;
  const Idata idata = entry.idata;
  lock.unlock();
  auto inode = codec_.load(number, idata);
  lock.lock();
  if (entry.mode == LockMode::kNone || entry.idata != idata) return false;
  if (!inode) {
    if (inode.error().code == Errc::kFenced && !are_locks_good(clock_.now())) return false;
    Failure failure = fail(inode.error(), fmt::format("inode {}", raw(number)));
    if (inode.error().code != Errc::kInterrupted) log::error("{}", failure.value().message);
    if (inode.error().code != Errc::kCorrupt || kind != PinKind::kSalvage) return failure;
    log::warning("inode {} is deleted unread, so its blocks cannot be freed", raw(number));
    lock.unlock();
    inode = codec_.make_empty(number, idata, kFileRecordBytes);
    lock.lock();
    TRY(inode);
    if (entry.mode == LockMode::kNone || entry.idata != idata) return false;
    (*inode)->is_orphan_ = true;
  }
  if (!entry.inode) set_inode(entry, std::move(*inode));
  return true;
}

Pin InodeTable::adopt(std::shared_ptr<Inode> inode) {
  const std::lock_guard lock(mutex_);
  LockEntry& entry = entry_of(inode->number());
  entry.mode = LockMode::kExclusive;
  entry.idata = inode->committed_;
  set_inode(entry, inode);
  Pin pin = make_pin(entry, LockMode::kExclusive);
  pin.inode_ = std::move(inode);
  return pin;
}

void InodeTable::unpin(Pin& pin) {
  const size_t bytes = pin.inode_ ? pin.inode_->memory_bytes() : 0;
  const std::lock_guard lock(mutex_);
  LockEntry& entry = *pin.entry_;
  if (pin.mode_ == LockMode::kShared) {
    --entry.readers;
  } else {
    entry.has_writer = false;
  }
  entry.used_at = clock_.now();
  all_.splice(all_.end(), all_, entry.in_all);
  if (entry.inode && entry.inode == pin.inode_) {
    inode_bytes_ += bytes - std::exchange(entry.inode_bytes, bytes);
    loaded_.splice(loaded_.end(), loaded_, entry.in_loaded);
  }
  if (!entry.waiters.empty()) changed_.notify_all();

  if (entry.is_held && !entry.is_pinned() && !entry.recall) {
    entry.recall = LockMode::kNone;
    recalled_.insert(entry.number);
  }
  if (entry.is_held && is_releasable(entry) && !is_uncommitted(entry)) {
    // At once, since whoever comes next would be refused rather than kept waiting.
    lhash::ReleaseNotice notice;
    release(entry, LockMode::kNone, notice);
    send(notice);
  } else if (entry.recall) {
    has_work_ = true;
    work_.notify_one();
  } else {
    forget_if_unused(entry);
  }
  evict_inodes();
}

void InodeTable::set_inode(LockEntry& entry, std::shared_ptr<Inode> inode) {
  if (entry.inode) loaded_.erase(entry.in_loaded);
  inode_bytes_ -= std::exchange(entry.inode_bytes, 0);
  entry.inode = std::move(inode);
  if (entry.inode) entry.in_loaded = loaded_.insert(loaded_.end(), &entry);
}

void InodeTable::evict_inodes() {
  // A few for each unpin keep up, however many at the front cannot go yet.
  for (int tries = 0; tries < 8 && inode_bytes_ > inode_budget_bytes_; ++tries) {
    LockEntry& entry = *loaded_.front();
    if (entry.is_pinned() || is_uncommitted(entry)) {
      loaded_.splice(loaded_.end(), loaded_, entry.in_loaded);
    } else {
      set_inode(entry, nullptr);
    }
  }
}

Status InodeTable::confirm(const Pin& pin) {
  Lock lock(mutex_);
  const auto is_lost = [&] {
    return pin.inode_ ? pin->is_discarded_.load() : pin.entry_->mode == LockMode::kNone;
  };
  std::optional<Error> fault;
  TRY(wait_for(clock_, changed_, lock, [&] {
    return is_lost() || are_locks_good(clock_.now()) || (fault = lhashd_.fault());
  }));
  if (fault) return Failure(*fault);
  if (!is_lost()) return {};
  return fail(Errc::kFenced, "its lock or its uncommitted changes were lost; open it again");
}

void InodeTable::prefetch(std::span<const InodeNumber> numbers) {
  numbers = numbers.first(std::min(numbers.size(), kMaxLocksPerMessage));
  Lock lock(mutex_);
  if (!are_locks_good(clock_.now())) return;
  std::vector<InodeNumber> unlocked;
  for (const InodeNumber number : numbers) {
    const LockEntry* entry = find(number);
    if (entry == nullptr && !is_rename_lock(number)) unlocked.push_back(entry_of(number).number);
  }
  if (!unlocked.empty()) {
    request(unlocked, LockMode::kShared, false, false);
    const auto is_answered = [&] {
      const LockEntry* last = find(unlocked.back());
      return last == nullptr || !last->is_requested;
    };
    if (!wait_for(clock_, changed_, lock, is_answered)) return;
    for (const InodeNumber number : unlocked) {
      if (LockEntry* entry = find(number)) forget_if_unused(*entry);
    }
  }

  std::vector<BlockRef> blocks;
  for (const InodeNumber number : numbers) {
    const LockEntry* entry = find(number);
    if (entry != nullptr && entry->mode != LockMode::kNone && !entry->inode &&
        entry->idata.size > 0) {
      blocks.push_back({entry->idata.address, entry->idata.size});
    }
  }
  lock.unlock();
  reader_.load_now(blocks);
}

}  // namespace safius
