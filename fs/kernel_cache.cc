#include "fs/kernel_cache.h"

#include <algorithm>

#include "common/os/interrupt.h"
#include "fs/attributes.h"

namespace safius::fs {
namespace {

bool has_one_name(const Inode& inode) {
  return S_ISDIR(inode.attributes().mode) || inode.attributes().links == 1;
}

}  // namespace

static_assert(KernelCache::kAttributeTimeout + KernelCache::kSettleTime < kUnannouncedReleaseDelay);
// So an inode that is not contended when a reply is sent has not been recalled since its sighting.
static_assert(KernelCache::kAttributeTimeout < KernelCache::kContendedTime);

KernelCache::KernelCache(VolumeManager* manager, Clock& clock, KernelNotifier& kernel)
    : manager_(manager), clock_(clock), kernel_(kernel) {}

void KernelCache::keep(InodeNumber inode) {
  const std::lock_guard guard(mutex_);
  nodes_[inode].references = UINT64_MAX / 2;
}

Instant KernelCache::deadline(Duration timeout) const {
  if (manager_ == nullptr) return {};
  const Instant now = clock_.now();
  return now + std::min(timeout, manager_->lease_remaining() - 2 * kSettleTime);
}

KernelCache::Node* KernelCache::find(InodeNumber inode) {
  const auto found = nodes_.find(inode);
  return found == nodes_.end() ? nullptr : &found->second;
}

KernelCache::Node& KernelCache::add_reference(InodeNumber inode) {
  Node& node = nodes_[inode];
  if (node.references++ == 0) resize_block_cache();
  return node;
}

// An inode that the kernel holds may take 1 KiB. Its Node, with the longest name, takes half of
// that, and the rest has room for its block.
void KernelCache::resize_block_cache() {
  constexpr uint64_t kBlockBytesPerNode = 512;
  if (manager_ != nullptr) manager_->allow_extra_cache(nodes_.size() * kBlockBytesPerNode);
}

void KernelCache::compare_pages(Node& node, Sighting& sighting, uint32_t thread) {
  const struct stat& status = sighting.status;
  const auto size = static_cast<uint64_t>(status.st_size);
  const WallTime modified{status.st_mtim.tv_sec, static_cast<uint32_t>(status.st_mtim.tv_nsec)};
  sighting.has_stale_pages = node.has_stale_pages(sighting.stamp);
  sighting.drops_pages = size != node.size || modified != node.modified;
  sighting.must_be_applied = size < node.size || status.st_mode != node.mode ||
                             status.st_uid != node.uid || status.st_gid != node.gid;
  if (sighting.has_stale_pages) {
    // With no time-out, every read asks first, and that request gets the pages dropped.
    sighting.valid_until = Instant();
    if (sighting.must_be_applied) {
      node.vital_thread = thread;
      node.vital_sent = clock_.now();
    }
  }
  node.size = size;
  node.least_size = std::min(node.least_size, size);
  node.modified = modified;
  node.mode = status.st_mode;
  node.uid = status.st_uid;
  node.gid = status.st_gid;
}

Sighting KernelCache::see(const Inode& inode, uint32_t thread) {
  Sighting sighting{stat_of(inode), inode.stamp(), deadline(kAttributeTimeout)};
  const std::lock_guard guard(mutex_);
  if (Node* node = find(inode.number())) compare_pages(*node, sighting, thread);
  return sighting;
}

Sighting KernelCache::see_linked(const Inode& inode, InodeNumber directory, uint32_t thread) {
  Sighting sighting{stat_of(inode), inode.stamp(), deadline(kAttributeTimeout)};
  const std::lock_guard guard(mutex_);
  Node& node = add_reference(inode.number());
  if (const Node* parent = find(directory)) {
    node.contended_until = std::max(node.contended_until, parent->contended_until);
  }
  // A lookup may renew attributes without making the kernel drop ACLs, and the lock may have gone
  // unannounced since it got them.
  if (node.has_acls && node.attributes_until < clock_.now()) sighting.valid_until = Instant();
  compare_pages(node, sighting, thread);
  return sighting;
}

Sighting KernelCache::see_for_open(const Inode& inode) {
  Sighting sighting{stat_of(inode), inode.stamp()};
  const std::lock_guard guard(mutex_);
  const Node* node = find(inode.number());
  sighting.has_stale_pages = node != nullptr && node->has_stale_pages(sighting.stamp);
  return sighting;
}

// The names are from different times, so they can form a loop.
bool KernelCache::is_within(uint64_t parent, InodeNumber directory) {
  constexpr int kMaxDepth = 4096;
  for (int depth = 0; depth < kMaxDepth && InodeNumber{parent} != directory; ++depth) {
    const Node* node = find(InodeNumber{parent});
    if (node == nullptr) return false;
    parent = node->parent;
  }
  return InodeNumber{parent} == directory;
}

NameChange KernelCache::change_for(const Inode& inode, KernelName name) {
  const std::lock_guard guard(mutex_);
  const Node* node = find(inode.number());
  if (node == nullptr || node->references == node->stand_ins || node->name.empty() ||
      !has_one_name(inode)) {
    return NameChange::kNone;
  }
  if (S_ISDIR(inode.attributes().mode) && (node->may_be_elsewhere || node->parent != name.parent)) {
    return is_within(name.parent, inode.number()) ? NameChange::kLoop : NameChange::kMove;
  }
  return node->is_at(name) ? NameChange::kNone : NameChange::kRename;
}

void KernelCache::named(const Inode& inode, KernelName name, NameChange change) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode.number());
  if (node == nullptr || name.name.empty()) return;
  node->parent = name.parent;
  node->name = has_one_name(inode) ? name.name : "";
  node->may_be_elsewhere = change == NameChange::kMove;
}

void KernelCache::move_succeeded(InodeNumber inode, KernelName name) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode);
  if (node != nullptr && node->is_at(name)) node->may_be_elsewhere = false;
}

// If the kernel had the inode under another name, it has renamed a stand-in.
void KernelCache::renamed(InodeNumber inode, KernelName from, KernelName to) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode);
  if (node == nullptr || !node->is_at(from)) return;
  node->parent = to.parent;
  node->name = to.name;
}

void KernelCache::add_stand_in(InodeNumber inode) {
  const std::lock_guard guard(mutex_);
  ++add_reference(inode).stand_ins;
}

void KernelCache::forget_stand_in(InodeNumber inode) {
  {
    const std::lock_guard guard(mutex_);
    Node* node = find(inode);
    if (node == nullptr) return;
    --node->stand_ins;
  }
  forget(inode, 1);
}

void KernelCache::withdraw_promises(InodeNumber inode) {
  while (const std::optional<Instant> safe = try_to_withdraw(inode)) {
    clock_.sleep_for(std::max(*safe - clock_.now(), Duration()));
  }
}

Duration KernelCache::promise_attributes(const Sighting& sighting) {
  const std::lock_guard guard(mutex_);
  const Instant now = clock_.now();
  Node* node = find(sighting.inode());
  if (node == nullptr || node->is_contended(now) || now >= sighting.valid_until) return {};
  node->attributes_sent = now;
  node->attributes_until = std::max(node->attributes_until, sighting.valid_until + kSettleTime);
  return sighting.valid_until - now;
}

Duration KernelCache::promise_entry(InodeNumber directory, Instant valid_until) {
  const std::lock_guard guard(mutex_);
  const Instant now = clock_.now();
  Node* node = find(directory);
  if (node == nullptr || node->is_contended(now) || now >= valid_until) return {};
  node->entries_until = std::max(node->entries_until, valid_until + kSettleTime);
  return valid_until - now;
}

void KernelCache::entries_moved(InodeNumber one_directory, InodeNumber other_directory) {
  const std::lock_guard guard(mutex_);
  Node* one = find(one_directory);
  Node* other = find(other_directory);
  if (one == nullptr || other == nullptr) return;
  one->entries_until = other->entries_until = std::max(one->entries_until, other->entries_until);
}

void KernelCache::acl_sent(InodeNumber inode) {
  const std::lock_guard guard(mutex_);
  if (Node* node = find(inode)) node->has_acls = true;
}

void KernelCache::acls_dropped(InodeNumber inode) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode);
  if (node != nullptr && node->stand_ins == 0) node->has_acls = false;
}

bool KernelCache::is_contended(InodeNumber inode) {
  if (manager_ == nullptr) return true;
  const std::lock_guard guard(mutex_);
  const Node* node = find(inode);
  return node != nullptr && node->is_contended(clock_.now());
}

void KernelCache::pages_wanted(const Inode& inode) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode.number());
  if (node == nullptr || node->has_pages) return;
  node->has_pages = true;
  node->page_stamp = inode.stamp();
}

void KernelCache::end_reached(const Inode& inode) {
  const std::lock_guard guard(mutex_);
  if (Node* node = find(inode.number()))
    node->least_size = std::min(node->least_size, inode.size());
}

bool KernelCache::pages_changed(const Inode& inode, uint64_t stamp_before) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode.number());
  if (node == nullptr) return false;
  if (node->page_stamp == stamp_before) {
    node->page_stamp = inode.stamp();
    node->size = inode.size();
  }
  return node->has_pages;
}

// The stamp moves only afterwards, so no reader can run ahead of the invalidation. One thread does
// it for all: a second invalidation would make the kernel ignore the short read that tells the
// first reader where the file now ends.
Result<bool> KernelCache::drop_stale_pages(Pin pin, const Sighting& sighting, uint32_t thread) {
  const InodeNumber inode = sighting.inode();
  const uint64_t size = pin->size();
  uint8_t last_byte = 0;
  const bool has_last_byte = size > 0 && pin->read(size - 1, {&last_byte, 1});

  std::unique_lock lock(mutex_);
  Node* node = find(inode);
  if (node == nullptr || !node->has_stale_pages(sighting.stamp)) return true;
  const bool is_first = !std::exchange(node->is_dropping_pages, true);
  const Duration wait =
      node->vital_thread == thread ? Duration() : node->vital_sent + kSettleTime - clock_.now();
  // A reader that is already under way could get the stored byte with the page of a later write.
  const bool must_grow = is_first && has_last_byte && size > node->least_size;
  if (must_grow) node->least_size = size;
  lock.unlock();
  pin.reset();
  if (!is_first) return await_dropped_pages(sighting);
  if (wait > Duration()) clock_.sleep_for(wait);

  // The size rises second, or a reader could see the zeros that pad the old last page. The stored
  // byte may be out of date by now, so it does not stay; nor do the pages of a short read that
  // these messages have overtaken.
  kernel_.drop_pages(inode, 0, 0);
  if (must_grow) kernel_.store_byte(inode, size - 1, last_byte);
  if (has_last_byte) kernel_.drop_pages(inode, size - 1, 0);

  lock.lock();
  if (node = find(inode); node != nullptr) {
    node->page_stamp = sighting.stamp;
    node->has_lost_pages = node->is_dropping_pages = false;
  }
  pages_dropped_.notify_all();
  return true;
}

Result<bool> KernelCache::await_dropped_pages(const Sighting& sighting) {
  std::unique_lock lock(mutex_);
  const Node* node = nullptr;
  TRY(wait_for(clock_, pages_dropped_, lock, [&] {
    node = find(sighting.inode());
    return node == nullptr || !node->is_dropping_pages;
  }));
  return node == nullptr || !node->has_stale_pages(sighting.stamp);
}

uint64_t KernelCache::next_open_number() {
  const std::lock_guard guard(mutex_);
  return opens_++;
}

Status KernelCache::check_open_number(InodeNumber inode, uint64_t number) {
  const std::lock_guard guard(mutex_);
  const Node* node = find(inode);
  if (node == nullptr || number >= node->first_usable_open) return {};
  return fail(Errc::kFenced, "changes or locks of inode {} were lost; open it again", raw(inode));
}

Status KernelCache::check_nothing_lost_since(uint64_t open_number) {
  const std::lock_guard guard(mutex_);
  if (open_number >= opens_before_last_loss_) return {};
  return fail(Errc::kFenced, "changes or locks were lost since the root was opened; open it again");
}

void KernelCache::orphaned(InodeNumber inode, std::function<void()> reap) {
  std::unique_lock lock(mutex_);
  if (find(inode) != nullptr) {
    orphans_[inode] = std::move(reap);
    return;
  }
  lock.unlock();
  reap();
}

void KernelCache::forget(InodeNumber inode, uint64_t references) {
  std::unique_lock lock(mutex_);
  Node* node = find(inode);
  if (node == nullptr) return;
  node->references -= std::min(references, node->references);
  if (node->references > 0) return;
  nodes_.erase(inode);
  resize_block_cache();
  const auto orphan = orphans_.extract(inode);
  lock.unlock();
  if (orphan) orphan.mapped()();
}

void KernelCache::forget_all() {
  std::unique_lock lock(mutex_);
  nodes_.clear();
  const auto orphans = std::exchange(orphans_, {});
  lock.unlock();
  for (const auto& [inode, reap] : orphans) reap();
}

// Entries are waited out. Withdrawing one takes the directory's lock in the kernel, which a request
// that waits for this very recall may hold; it also detaches submounts and breaks getcwd(3).
std::optional<Instant> KernelCache::try_to_withdraw(InodeNumber inode) {
  std::unique_lock lock(mutex_);
  const Instant now = clock_.now();
  Node* node = find(inode);
  if (node == nullptr) return std::nullopt;
  const bool has_attributes = now < node->attributes_until;
  const Instant settled = has_attributes ? node->attributes_sent + kSettleTime : now;
  if (const Instant safe = std::max(settled, node->entries_until); safe > now) return safe;
  if (!has_attributes && !node->has_acls) return std::nullopt;
  node->attributes_until = Instant();
  node->has_acls = false;
  lock.unlock();
  kernel_.drop_attributes(inode);
  return std::nullopt;
}

Instant KernelCache::on_recall(InodeNumber inode, LockMode keep) {
  const Instant now = clock_.now();
  {
    const std::lock_guard guard(mutex_);
    if (Node* node = find(inode)) node->contended_until = now + kContendedTime;
  }
  return keep == LockMode::kNone ? try_to_withdraw(inode).value_or(now) : now;
}

void KernelCache::on_loss(InodeNumber inode) {
  {
    const std::lock_guard guard(mutex_);
    opens_before_last_loss_ = opens_;
    Node* node = find(inode);
    if (node == nullptr) return;
    node->first_usable_open = opens_;
    node->has_lost_pages = node->has_pages;
  }
  kernel_.drop_attributes(inode);
}

}  // namespace safius::fs
