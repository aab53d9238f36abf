#include "nbd_volmgr/commit/trimmer.h"

#include <algorithm>

#include "common/log.h"
#include "nbd_volmgr/tree/content.h"

namespace safius {
namespace {

// Orphans gather for this long, so that deleting many files wakes the thread seldom.
constexpr Duration kGatherTime = std::chrono::milliseconds(10);

}  // namespace

void Trimmer::start() {
  worker_.start([this] { run(); });
}

Status Trimmer::punch_down(const Pin& pin, uint64_t begin, uint64_t end,
                           const std::function<void(Update&, uint64_t)>& after_step) {
  do {
    ASSIGN(Update update, transaction_.begin({&pin}, UpdateKind::kShrink, 0));
    ASSIGN(end, pin->content_->punch_some(pin->change_in(update), begin, end));
    after_step(update, end);
  } while (end > begin);
  return {};
}

Status Trimmer::resize(const Pin& pin, uint64_t size, const Step& each_step) {
  if (size > kMaxFileBytes) return fail(Errc::kFileTooBig, "a file can be 1 PiB at most");
  const uint64_t old_size = pin->size();
  return punch_down(pin, std::min(size, old_size), size < old_size ? Content::kToEnd : old_size,
                    [&](Update& update, uint64_t reached) {
                      pin->content_->set_size(update.transaction(),
                                              std::max(size, std::min(old_size, reached)));
                      if (each_step) each_step(update);
                    });
}

Status Trimmer::punch(const Pin& pin, uint64_t offset, uint64_t length, const Step& each_step) {
  const uint64_t size = pin->size();
  const uint64_t begin = std::min(offset, size);
  return punch_down(pin, begin, length >= size - begin ? Content::kToEnd : begin + length,
                    [&](Update& update, uint64_t) {
                      if (each_step) each_step(update);
                    });
}

void Trimmer::reap(InodeNumber orphan, PinKind kind) {
  const std::lock_guard lock(mutex_);
  orphans_.emplace_back(orphan, kind);
  if (orphans_.size() == 1) work_.notify_one();
}

void Trimmer::on_loss(const Inode& inode) {
  if (!inode.is_orphan()) return;
  if (inode.is_being_reaped_) reap(inode.number());
  const std::lock_guard lock(mutex_);
  revived_.insert(inode.number());
  reaped_.notify_all();
}

uint64_t Trimmer::orphans_given() {
  const std::lock_guard lock(mutex_);
  return done_ + orphans_.size();
}

Status Trimmer::await_reaped() { return await_orphans(false); }
Status Trimmer::await_reaped_while_pinning() { return await_orphans(true); }

Status Trimmer::await_orphans(bool has_pins) {
  std::unique_lock lock(mutex_);
  const uint64_t target = wanted_ = done_ + orphans_.size();
  work_.notify_one();
  return wait_for(clock_, reaped_, lock, [&] {
    return done_ >= target || (has_pins && revived_.contains(orphans_.front().first));
  });
}

Status Trimmer::delete_orphan(InodeNumber orphan, PinKind kind) {
  ASSIGN(const Pin pin, table_.pin(orphan, LockMode::kExclusive, kind));
  // The unlink itself may have been lost.
  if (!pin->is_orphan()) return {};
  return punch_down(pin, 0, Content::kToEnd, [&](Update&, uint64_t reached) {
    pin->is_being_reaped_ = true;
    pin->is_deleted_ = reached == 0;
  });
}

void Trimmer::run() {
  std::unique_lock lock(mutex_);
  while (!worker_.stopping()) {
    if (orphans_.empty()) {
      clock_.wait_until(work_, lock, kNever);
      if (wanted_ <= done_ && !worker_.stopping()) {
        clock_.wait_until(work_, lock, clock_.now() + kGatherTime);
      }
      continue;
    }
    const auto [orphan, kind] = orphans_.front();
    lock.unlock();
    const Status deleted = delete_orphan(orphan, kind);
    // lhashd remembers the orphan, and lists it when this fileserver closes or is recovered.
    if (!deleted && deleted.error().code != Errc::kStale && !worker_.stopping()) {
      log::warning("cannot free inode {} now: {}", raw(orphan), deleted.error().message);
    }
    lock.lock();
    orphans_.pop_front();
    ++done_;
    reaped_.notify_all();
  }
}

}  // namespace safius
