#include "nbd_volmgr/commit/transaction.h"

#include <algorithm>
#include <utility>

namespace safius {
namespace {

// Updates wait at these sizes, and a commit starts at half of them. They keep a commit within
// lhashd's limits, with room for the Updates that are running when one is reached.
constexpr size_t kMaxInodes = kMaxCommitInodes / 2;
constexpr size_t kMaxSynchronousInodes = 4096;  // each block then has a receipt of its own
constexpr size_t kMaxFrees = 128 * 1024;

constexpr uint64_t kMetadataReservation = 128 * kKiB;
// How far deleting may go past the allowance before it stops to commit and free. storaged's reserve
// must hold a whole transaction, or the frees that would make room could never follow.
constexpr uint64_t kOverdraftBytes = kMiB;
constexpr Duration kIdleWake = std::chrono::seconds(1);

uint64_t random_number(Random& random) {
  std::array<uint8_t, 8> bytes{};
  random.fill(bytes);
  return ByteReader(bytes).get<uint64_t>();
}

}  // namespace

Update::~Update() {
  if (transaction_ != nullptr) transaction_->end(reserved_);
}

Transaction::Transaction(const Env& env, const Settings& settings, uint64_t budget_bytes,
                         Sealer& sealer, BlockCache& cache, StoreStream& stream,
                         const LocalLog& log)
    : clock_(env.clock),
      commit_interval_(settings.commit_interval),
      budget_bytes_(budget_bytes),
      max_inodes_(settings.synchronous_signing ? kMaxSynchronousInodes : kMaxInodes),
      sealer_(sealer),
      cache_(cache),
      stream_(stream),
      log_(log),
      last_stamp_(random_number(env.random)) {}

uint64_t Transaction::bytes_in_use() const {
  return dirty_bytes_ + reserved_bytes_ + stream_.pending_bytes();
}

bool Transaction::has_room(uint64_t reservation) const {
  return bytes_in_use() + reservation <= budget_bytes_ && open_.inodes.size() < max_inodes_ &&
         open_.frees.size() < kMaxFrees && log_.owed_frees() < 2 * kMaxFrees &&
         log_.receipt_bytes() < StoreStream::kMaxReceiptBytes;
}

Result<Update> Transaction::begin(std::initializer_list<const Pin*> pins, UpdateKind kind,
                                  uint64_t bytes, const std::function<Status()>& finish_deleting) {
  const uint64_t reservation = std::min(
      space_cost(kChunkBytes) * chunk_count(bytes) + kMetadataReservation, budget_bytes_ / 2);
  const uint64_t overdraft =
      kind == UpdateKind::kShrink ? std::max(kOverdraftBytes, reservation) : 0;
  // While the allowance is short, each round does more to get some back.
  for (int round = 0;; ++round) {
    ASSIGN(std::optional<Update> update, try_begin(pins, reservation, overdraft));
    if (update) return std::move(*update);
    const bool is_last_resort = round > 1 || (round > 0 && overdraft > 0);
    if (is_last_resort && finish_deleting && overdraft == 0) TRY(finish_deleting());
    if (round > 0) TRY(await_commit());
    if (is_last_resort) TRY(stream_.await_frees());
    ASSIGN(const uint64_t allowance, stream_.renew_allowance(is_last_resort));
    if (is_last_resort && allowance + overdraft < reservation) return stream_.shortage();
  }
}

Result<std::optional<Update>> Transaction::try_begin(std::initializer_list<const Pin*> pins,
                                                     uint64_t reservation, uint64_t overdraft) {
  if (const auto rollback = stream_.rollback()) {
    return fail(Errc::kReadOnly, "{}", rollback->message);
  }
  Lock lock(mutex_);
  const uint64_t failures = failures_;
  const auto may_begin = [&] { return !is_closed_ && has_room(reservation); };
  TRY(wait_for(clock_, changed_, lock, [&] { return may_begin() || failures_ != failures; }));
  if (!may_begin()) return Failure(failure_);

  for (const Pin* pin : pins) {
    if (pin != nullptr && *pin && (*pin)->is_discarded_) {
      return fail(Errc::kFenced, "the lock on inode {} was lost to another fileserver",
                  raw((*pin)->number()));
    }
  }
  if (bytes_in_use() + reservation > stream_.allowance_bytes() + overdraft) return std::nullopt;
  ++updates_;
  reserved_bytes_ += reservation;
  lock.unlock();
  return std::optional(Update(this, reservation));
}

void Transaction::end(uint64_t reserved) {
  const std::lock_guard lock(mutex_);
  reserved_bytes_ -= reserved;
  if (--updates_ == 0 && is_closed_) committer_.notify_one();
  if (dirty_bytes_ >= budget_bytes_ / 3 || open_.inodes.size() >= max_inodes_ / 2 ||
      open_.frees.size() >= kMaxFrees / 2) {
    want_commit();
  }
  if (!is_closed_) changed_.notify_all();
}

void Transaction::touch(Inode& inode) {
  // The number cannot change under an Update.
  if (inode.changed_in_ == open_.number) return;
  const uint64_t bytes = space_cost(inode.memory_bytes());
  const std::lock_guard lock(mutex_);
  if (inode.changed_in_ == open_.number) return;
  // Marked only once it is listed: a thread that sees the mark may flush at once.
  open_.inodes.push_back(inode.shared_from_this());
  open_.filegroups.insert(inode.filegroup());
  inode.changed_in_ = open_.number;
  dirty_bytes_ += bytes;
  if (due_ == kNever) {
    due_ = clock_.now() + commit_interval_;
    if (commit_interval_ < kIdleWake) committer_.notify_one();
  }
}

void Transaction::involve(FilegroupId filegroup) {
  const std::lock_guard lock(mutex_);
  open_.filegroups.insert(filegroup);
}

void Transaction::charge(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  dirty_bytes_ += bytes;
}

void Transaction::refund(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  dirty_bytes_ -= std::min(dirty_bytes_, bytes);
}

void Transaction::release(const Owner& owner, const Pointer& pointer) {
  cache_.forget(pointer.address);
  const std::lock_guard lock(mutex_);
  open_.frees.push_back(owner.ref(pointer.address, pointer.size));
}

void Transaction::want_commit() {
  if (std::exchange(due_, Instant::min()) != Instant::min()) committer_.notify_one();
}

void Transaction::request_commit() {
  const std::lock_guard lock(mutex_);
  if (!open_.inodes.empty()) want_commit();
}

Status Transaction::await_commit(Lock& lock, bool even_if_empty) {
  const bool needs_open = even_if_empty || !open_.inodes.empty();
  const uint64_t target = needs_open ? open_.number : open_.number - 1;
  if (needs_open) want_commit();
  const uint64_t failures = failures_;
  TRY(wait_for(clock_, changed_, lock,
               [&] { return settled_ >= target || failures_ != failures; }));
  return settled_ >= target ? Status() : Failure(failure_);
}

Status Transaction::await_commit(bool even_if_empty) {
  Lock lock(mutex_);
  return await_commit(lock, even_if_empty);
}

Status Transaction::flush() {
  Lock lock(mutex_);
  const uint64_t known_losses = reported_losses_;
  TRY(await_commit(lock, false));
  if (losses_ == known_losses) return {};
  reported_losses_ = losses_;
  return fail(Errc::kFenced,
              "changes that had not been committed were lost, because lhashd refused them; the "
              "fileserver's log has the reason");
}

void Transaction::on_progress() {
  const std::lock_guard lock(mutex_);
  if (log_.receipt_bytes() >= StoreStream::kMaxReceiptBytes / 2 || stream_.is_halted()) {
    want_commit();
  }
  changed_.notify_all();
}

void Transaction::on_failure(const Error& error) {
  const std::lock_guard lock(mutex_);
  failure_ = error;
  ++failures_;
  changed_.notify_all();
}

bool Transaction::await_due(const Worker& worker) {
  Lock lock(mutex_);
  Instant wake = clock_.now() + kIdleWake;
  while (!worker.stopping()) {
    const Instant now = clock_.now();
    if (now >= due_) return true;
    if (now >= wake && due_ == kNever) return false;
    clock_.wait_until(committer_, lock, due_ == kNever ? wake : due_);
  }
  return false;
}

std::set<FilegroupId> Transaction::open_filegroups() {
  const std::lock_guard lock(mutex_);
  return open_.filegroups;
}

ClosedTransaction Transaction::close() {
  Lock lock(mutex_);
  is_closed_ = true;
  while (updates_ > 0) clock_.wait_until(committer_, lock, kNever);
  due_ = kNever;
  return std::exchange(open_, {.number = open_.number + 1});
}

void Transaction::reopen() {
  const std::lock_guard lock(mutex_);
  is_closed_ = false;
  dirty_bytes_ = 0;
  changed_.notify_all();
}

void Transaction::settle(uint64_t number, bool were_changes_lost) {
  const std::lock_guard lock(mutex_);
  settled_ = number;
  if (were_changes_lost) ++losses_;
  changed_.notify_all();
}

}  // namespace safius
