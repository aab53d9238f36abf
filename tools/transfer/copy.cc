#include "tools/transfer/copy.h"

#include <algorithm>
#include <atomic>
#include <deque>
#include <mutex>
#include <thread>

#include "common/os/interrupt.h"

namespace safius::tools {
namespace {

constexpr size_t kThreads = 4;
constexpr uint64_t kPieceBytes = 2 * kMaxBlockBytes;

uint64_t end_of(const Extent& extent) { return extent.offset + extent.length; }

// Cuts the source into holes and pieces of data, in order and on block boundaries. Thread-safe.
class Cutter {
 public:
  Cutter(Image& source, uint32_t block_bytes) : source_(source), block_bytes_(block_bytes) {}

  // Its length is 0 at the end.
  Result<Extent> next() {
    const std::lock_guard lock(mutex_);
    const uint64_t size = source_.size();
    if (position_ == size) return Extent{};
    ASSIGN(const Extent current, extent_at_position());
    const uint64_t end = std::min(end_of(current), size);
    const uint64_t last_boundary = end == size ? size : end - end % block_bytes_;
    if (current.is_hole && last_boundary > position_) return advance_to(last_boundary, true);
    const uint64_t next_boundary = (end + block_bytes_ - 1) / block_bytes_ * block_bytes_;
    return advance_to(std::min({next_boundary, position_ + kPieceBytes, size}), false);
  }

 private:
  Result<Extent> extent_at_position() {
    while (!known_.empty() && end_of(known_.front()) <= position_) known_.pop_front();
    if (known_.empty()) {
      ASSIGN(const std::vector<Extent> more, source_.extents(position_));
      INVARIANT(!more.empty() && more[0].offset <= position_ && end_of(more[0]) > position_);
      known_.assign(more.begin(), more.end());
    }
    return known_.front();
  }

  Extent advance_to(uint64_t end, bool is_hole) {
    const uint64_t start = std::exchange(position_, end);
    return {start, end - start, is_hole};
  }

  Image& source_;
  const uint32_t block_bytes_;
  std::mutex mutex_;
  uint64_t position_ = 0;
  std::deque<Extent> known_;
};

class Copy {
 public:
  Copy(Image& source, Image& target, uint32_t block_bytes, const CopyControl& control)
      : source_(source),
        target_(target),
        block_bytes_(block_bytes),
        control_(control),
        cutter_(source, block_bytes),
        outcome_(CopyTotals{source.size()}) {}

  Result<CopyTotals> run() && {
    std::vector<std::thread> threads(kThreads);
    for (std::thread& thread : threads) thread = std::thread(&Copy::work, this);
    for (std::thread& thread : threads) thread.join();
    return std::move(outcome_);
  }

 private:
  void work() {
    const InterruptScope scope([this] { return failed_ || control_.stop_wanted(); });
    const Status copied = copy_pieces();
    if (copied) return;
    const std::lock_guard lock(mutex_);
    if (!failed_.exchange(true)) outcome_ = Failure(copied.error());
  }

  Status copy_pieces() {
    Buffer buffer(kPieceBytes);
    while (true) {
      TRY(InterruptScope::check());
      ASSIGN(const Extent piece, cutter_.next());
      if (piece.length == 0) return {};
      uint64_t data_bytes = 0;
      if (piece.is_hole) {
        TRY(target_.zero(piece.offset, piece.length));
      } else {
        const MutableBytes bytes = buffer.span().first(piece.length);
        TRY(source_.read(piece.offset, bytes));
        ASSIGN(data_bytes, write_sparsely(piece.offset, bytes));
      }
      count(data_bytes, piece.length - data_bytes);
    }
  }

  // Returns how many bytes it had to write.
  Result<uint64_t> write_sparsely(uint64_t offset, ByteView bytes) {
    const auto is_zero_at = [&](size_t at) {
      return is_all_zero(bytes.subspan(at, std::min<size_t>(block_bytes_, bytes.size() - at)));
    };
    uint64_t written = 0;
    for (size_t start = 0; start < bytes.size();) {
      const bool zeros = is_zero_at(start);
      size_t end = start + block_bytes_;
      while (end < bytes.size() && is_zero_at(end) == zeros) end += block_bytes_;
      const ByteView run = bytes.subspan(start, std::min(end, bytes.size()) - start);
      TRY(zeros ? target_.zero(offset + start, run.size()) : target_.write(offset + start, run));
      if (!zeros) written += run.size();
      start = end;
    }
    return written;
  }

  void count(uint64_t data_bytes, uint64_t hole_bytes) {
    const std::lock_guard lock(mutex_);
    if (!outcome_) return;
    outcome_->data_bytes += data_bytes;
    outcome_->hole_bytes += hole_bytes;
    control_.on_progress(*outcome_);
  }

  Image& source_;
  Image& target_;
  const uint32_t block_bytes_;
  const CopyControl& control_;
  Cutter cutter_;
  std::atomic<bool> failed_ = false;
  std::mutex mutex_;
  Result<CopyTotals> outcome_;  // the first error, once there is one
};

}  // namespace

Result<CopyTotals> copy_image(Image& source, Image& target, uint32_t block_bytes,
                              const CopyControl& control) {
  INVARIANT(is_record_size(block_bytes) && source.size() <= target.size());
  ASSIGN(const CopyTotals totals, Copy(source, target, block_bytes, control).run());
  const InterruptScope scope(control.stop_wanted);
  TRY(target.finish());
  return totals;
}

}  // namespace safius::tools
