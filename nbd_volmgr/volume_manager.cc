#include "nbd_volmgr/volume_manager.h"

#include <unistd.h>

#include <algorithm>
#include <utility>

#include "common/os/process.h"
#include "common/text.h"
#include "common/wire/snapshot.pb.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/fileserver.h"
#include "nbd_volmgr/locks/wire_idata.h"
#include "nbd_volmgr/people/filegroup_calls.h"

namespace safius {
namespace {

std::string label_for(const std::string& job) {
  std::string label = printable(fmt::format("{} pid {}: {}", host_name(), getpid(), job));
  if (label.size() <= kMaxLabelBytes) return label;
  size_t end = kMaxLabelBytes;
  while ((static_cast<uint8_t>(label[end]) & 0xc0) == 0x80) --end;  // not within a character
  return label.substr(0, end);
}

Status check_is_live(const Profile& profile) {
  if (profile.snapshot.empty()) return {};
  return fail(Errc::kReadOnly, "snapshot {} cannot be changed", quote(profile.snapshot));
}

// What only the latest checkpoint keeps comes back when it is needed. With a snapshot, nobody has
// counted how much that is.
Result<uint64_t> room_in(const storage::StatusReply& store, LhashClient& lhashd) {
  if (store.held_bytes() == 0) return store.available_bytes();
  snapshot::ListReply listed;
  TRY(lhashd.call(snapshot::LIST, snapshot::Empty(), listed));
  return store.available_bytes() + (listed.snapshots().empty() ? store.held_bytes() : 0);
}

uint64_t quota_left(const storage::StatusReply& store) {
  if (!store.has_quota()) return UINT64_MAX;
  return store.quota_bytes() - std::min(store.used_bytes(), store.quota_bytes());
}

}  // namespace

Result<std::unique_ptr<VolumeManager>> VolumeManager::start(const Env& env, const Profile& profile,
                                                            const std::string& job) {
  TRY(Fileserver::recover_all(env, profile, label_for("recovery")));
  ASSIGN(auto parts, Fileserver::start(env, profile, label_for(job)));
  return std::unique_ptr<VolumeManager>(new VolumeManager(std::move(parts)));
}

VolumeManager::VolumeManager(std::unique_ptr<Fileserver> parts) : parts_(std::move(parts)) {}
VolumeManager::~VolumeManager() = default;

Status VolumeManager::close() { return parts_->close(); }
const Env& VolumeManager::env() const { return parts_->env; }
const SiteId& VolumeManager::site() const { return parts_->profile.credentials.site; }
void VolumeManager::set_observer(CacheObserver* observer) { parts_->set_observer(observer); }

Result<Pin> VolumeManager::pin(InodeNumber inode, LockMode mode) {
  if (mode == LockMode::kExclusive) TRY(check_is_live(parts_->profile));
  return parts_->table.pin(inode, mode, PinKind::kPlain);
}

Result<Pin> VolumeManager::hold(InodeNumber inode, LockMode mode) {
  if (mode == LockMode::kExclusive) TRY(check_is_live(parts_->profile));
  return parts_->table.pin(inode, mode, PinKind::kHold);
}

Status VolumeManager::confirm(const Pin& pin) { return parts_->table.confirm(pin); }

Result<std::shared_ptr<const Inode>> VolumeManager::peek(InodeNumber inode) {
  lhash::LockCall call;
  call.add_inodes(raw(inode));
  // With no lock, a writer can replace the block before we have it.
  for (Idata earlier;;) {
    lhash::LockReply reply;
    TRY(parts_->lhashd.call(lhash::LOCK, call, reply));
    if (reply.entries_size() != 1 || !reply.entries(0).has_idata()) {
      return fail(Errc::kStale, "inode {} has been deleted", raw(inode));
    }
    const Idata idata = idata_from_wire(reply.entries(0).idata());
    auto loaded = parts_->codec.load(inode, idata);
    if (loaded) return std::move(*loaded);
    if (loaded.error().code != Errc::kCorrupt || std::exchange(earlier, idata) == idata) {
      return Failure(loaded.error());
    }
  }
}

void VolumeManager::prefetch(std::span<const InodeNumber> inodes) {
  parts_->table.prefetch(inodes);
}

void VolumeManager::allow_extra_cache(uint64_t bytes) { parts_->cache.allow_extra(bytes); }

Duration VolumeManager::lease_remaining() const {
  const Instant now = parts_->env.clock.now();
  return std::max(parts_->lhashd.lease_end(), now - std::chrono::seconds(1)) - now;
}

Result<Update> VolumeManager::begin_update(std::initializer_list<const Pin*> pins, UpdateKind kind,
                                           uint64_t bytes) {
  TRY(check_is_live(parts_->profile));
  return parts_->transaction.begin(pins, kind, bytes,
                                   [this] { return parts_->trimmer.await_reaped_while_pinning(); });
}

Result<InodeNumber> VolumeManager::new_inode_number() {
  const uint64_t counter = ++inodes_made_;
  if (counter > UINT32_MAX) {
    return fail(Errc::kNoSpace, "this mount has used all its inode numbers; mount again for more");
  }
  return make_inode_number(parts_->lhashd.mount(), static_cast<uint32_t>(counter));
}

Result<Pin> VolumeManager::create_inode(Update& update, FilegroupId filegroup,
                                        uint32_t record_bytes) {
  ASSIGN(const InodeNumber number, new_inode_number());
  ASSIGN(auto inode, parts_->codec.make_empty(number, {.filegroup = filegroup}, record_bytes));
  update.transaction().touch(*inode);
  return parts_->table.adopt(std::move(inode));
}

Status VolumeManager::resize(const Pin& pin, uint64_t size, const Step& each_step) {
  return parts_->trimmer.resize(pin, size, each_step);
}

Status VolumeManager::punch(const Pin& pin, uint64_t offset, uint64_t length,
                            const Step& each_step) {
  return parts_->trimmer.punch(pin, offset, length, each_step);
}

void VolumeManager::reap(InodeNumber orphan) { parts_->trimmer.reap(orphan); }

Status VolumeManager::flush() { return parts_->transaction.flush(); }

Status VolumeManager::settle() {
  TRY(flush());
  return parts_->settle();
}

Result<StoreSpace> VolumeManager::space() {
  storage::StatusReply store;
  TRY(parts_->storaged.call(storage::STATUS, storage::StatusCall(), store));
  lhash::StatusReply tables;
  TRY(parts_->lhashd.call(lhash::STATUS, lhash::Empty(), tables));
  ASSIGN(const uint64_t room, room_in(store, parts_->lhashd));
  const uint64_t capacity =
      std::min(store.capacity_bytes(), store.has_quota() ? store.quota_bytes() : UINT64_MAX);
  return StoreSpace{capacity, std::min({room, capacity, quota_left(store)}), tables.inodes()};
}

Status VolumeManager::check_space(uint64_t bytes) {
  storage::StatusReply store;
  TRY(parts_->storaged.call(storage::STATUS, storage::StatusCall(), store));
  if (bytes > quota_left(store)) {
    return fail(Errc::kQuota, "this user's quota has room for {}, not {}",
                format_size(quota_left(store)), format_size(bytes));
  }
  ASSIGN(const uint64_t room, room_in(store, parts_->lhashd));
  if (bytes <= room) return {};
  return fail(Errc::kNoSpace, "the store has room for {}, not {}", format_size(room),
              format_size(bytes));
}

Status VolumeManager::set_range_lock(InodeNumber inode, RangeLock lock, bool wait) {
  return parts_->advisory_locks.set(inode, lock, wait);
}

Result<std::optional<RangeLock>> VolumeManager::test_range_lock(InodeNumber inode, RangeLock lock) {
  return parts_->advisory_locks.test(inode, lock);
}

Result<Filegroup> VolumeManager::find_filegroup(const std::string& name) {
  return safius::find_filegroup(parts_->lhashd, name);
}

Result<std::vector<Filegroup>> VolumeManager::list_filegroups(FilegroupKind kind) {
  return safius::list_filegroups(parts_->lhashd, kind);
}

Result<Filegroup> VolumeManager::create_filegroup(
    const std::string& name, FilegroupKind kind, uint32_t record_bytes, uint64_t top_size,
    const std::function<void(Update&, Inode&)>& shape_top, Codec codec) {
  Filegroup filegroup;
  {
    // lhashd wants inode numbers to rise from commit to commit, so the number is taken within the
    // Update, though commits then wait for the round trip.
    ASSIGN(Update update, begin_update({}, UpdateKind::kGrow));
    ASSIGN(const InodeNumber top, new_inode_number());
    ASSIGN(filegroup, parts_->keyring.create(name, kind, top, codec));
    ASSIGN(auto inode,
           parts_->codec.make_empty(top, {.filegroup = filegroup.id}, record_bytes, top_size));
    update.transaction().touch(*inode);
    const Pin pin = parts_->table.adopt(std::move(inode));
    if (shape_top) shape_top(update, *pin);
  }
  TRY(flush());
  return filegroup;
}

Result<Filegroup> VolumeManager::filegroup(FilegroupId id) { return parts_->keyring.describe(id); }

Result<Filegroup> VolumeManager::refresh_filegroup(FilegroupId id) {
  return parts_->keyring.refresh(id);
}

Status VolumeManager::check_writable(FilegroupId id) { return parts_->keyring.check_writable(id); }

Result<Filegroup> VolumeManager::begin_move(const std::string& name, InodeNumber top,
                                            FilegroupId source) {
  ASSIGN(const Filegroup around, filegroup(source));
  return parts_->keyring.create(name, FilegroupKind::kShare, top, around.codec, source);
}

Status VolumeManager::move_inode(Update& update, const Pin& pin, FilegroupId share) {
  ASSIGN(const Filegroup target, filegroup(share));
  if (target.access != Access::kOwn || target.source != pin->filegroup()) {
    return fail(Errc::kInvalid, "inode {} cannot move into {}", raw(pin->number()),
                quote(target.name));
  }
  pin->move_to(update, share);
  return {};
}

Status VolumeManager::finish_move(FilegroupId share) {
  TRY(flush());
  return parts_->keyring.finish_move(share);
}

}  // namespace safius
