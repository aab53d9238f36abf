#include "fs/kernel_cache.h"

#include <algorithm>

#include "fs/attributes.h"

namespace safius::fs {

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
  Node& node = nodes_[inode.number()];
  ++node.references;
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

void KernelCache::named(InodeNumber inode, EntryName entry, uint32_t thread) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode);
  const Node* parent = find(entry.directory);
  if (node == nullptr || parent == nullptr) return;
  node->directory = entry.directory;
  node->name = entry.name;
  node->named_at = clock_.now();
  const bool is_uncached = (manager_ == nullptr || node->named_at < parent->contended_until) &&
                           node->named_at > parent->entries_until;
  node->named_for = is_uncached ? thread : kAnyThread;
}

std::optional<OldName> KernelCache::take_old_name(InodeNumber inode, EntryName entry,
                                                  uint32_t thread, Instant asked) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode);
  if (node == nullptr || node->name.empty() ||
      (node->directory == entry.directory && node->name == entry.name)) {
    return std::nullopt;
  }
  const bool is_callers = node->named_for == thread || node->named_for == kAnyThread;
  return OldName{node->directory, std::exchange(node->name, {}),
                 is_callers && asked < node->named_at + kAttributeTimeout};
}

Duration KernelCache::promise_attributes(const Sighting& sighting) {
  const std::lock_guard guard(mutex_);
  const Instant now = clock_.now();
  Node* node = find(sighting.inode());
  if (node == nullptr || now < node->contended_until || now >= sighting.valid_until) return {};
  node->attributes_sent = now;
  node->attributes_until = std::max(node->attributes_until, sighting.valid_until + kSettleTime);
  return sighting.valid_until - now;
}

Duration KernelCache::promise_entry(InodeNumber directory, Instant valid_until) {
  const std::lock_guard guard(mutex_);
  const Instant now = clock_.now();
  Node* node = find(directory);
  if (node == nullptr || now < node->contended_until || now >= valid_until) return {};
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
  if (Node* node = find(inode)) node->has_acls = false;
}

bool KernelCache::is_contended(InodeNumber inode) {
  if (manager_ == nullptr) return true;
  const std::lock_guard guard(mutex_);
  const Node* node = find(inode);
  return node != nullptr && clock_.now() < node->contended_until;
}

void KernelCache::pages_wanted(const Inode& inode) {
  const std::lock_guard guard(mutex_);
  Node* node = find(inode.number());
  if (node == nullptr || node->has_pages) return;
  node->has_pages = true;
  node->page_stamp = inode.stamp();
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

// The stamp moves only afterwards, so each concurrent reader has the pages dropped before its own
// reply, and none can run ahead of another's invalidation.
void KernelCache::drop_stale_pages(Pin pin, const Sighting& sighting, uint32_t thread) {
  const uint64_t size = pin->size();
  uint8_t last_byte = 0;
  const bool has_last_byte = size > 0 && pin->read(size - 1, {&last_byte, 1});
  pin.reset();

  std::unique_lock lock(mutex_);
  const Node* before = find(sighting.inode());
  const Duration wait = before == nullptr || before->vital_thread == thread
                            ? Duration()
                            : before->vital_sent + kSettleTime - clock_.now();
  lock.unlock();
  if (wait > Duration()) clock_.sleep_for(wait);

  // The size rises second, or a reader could see the zeros that pad the old last page. The stored
  // byte may be out of date by now, so it does not stay.
  kernel_.drop_pages(sighting.inode(), 0, 0);
  if (has_last_byte) {
    kernel_.store_byte(sighting.inode(), size - 1, last_byte);
    kernel_.drop_pages(sighting.inode(), size - 1, 1);
  }

  lock.lock();
  if (Node* node = find(sighting.inode())) {
    node->page_stamp = sighting.stamp;
    node->has_lost_pages = false;
  }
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
Instant KernelCache::on_recall(InodeNumber inode, LockMode keep) {
  std::unique_lock lock(mutex_);
  const Instant now = clock_.now();
  Node* node = find(inode);
  if (node == nullptr) return now;
  node->contended_until = now + kContendedTime;
  if (keep != LockMode::kNone) return now;

  const bool has_attributes = now < node->attributes_until;
  const Instant settled = has_attributes ? node->attributes_sent + kSettleTime : now;
  if (const Instant safe = std::max(settled, node->entries_until); safe > now) return safe;
  if (!has_attributes && !node->has_acls) return now;
  node->attributes_until = Instant();
  node->has_acls = false;
  lock.unlock();
  kernel_.drop_attributes(inode);
  return now;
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
