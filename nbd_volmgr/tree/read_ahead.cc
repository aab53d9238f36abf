#include "nbd_volmgr/tree/read_ahead.h"

#include <algorithm>

#include "common/limits.h"

namespace safius {
namespace {

// Shorter runs are too often chance.
constexpr uint64_t kMinRunBytes = 64 * kKiB;

}  // namespace

ReadAhead::Advice ReadAhead::note_read(uint64_t offset, uint64_t length,
                                       uint64_t max_window_bytes) {
  // Parallel requests of one reader arrive out of order, so an established stream also owns the
  // reads near its head.
  const auto continues = [&](const Stream& stream) {
    if (stream.run_bytes == 0) return false;
    return offset == stream.next ||
           (offset < stream.loaded_to &&
            offset + std::min(stream.run_bytes, max_window_bytes) >= stream.next);
  };
  const auto stream = std::find_if(streams_.begin(), streams_.end(), continues);
  if (stream == streams_.end()) {
    const auto older = [](const Stream& a, const Stream& b) { return a.last_read < b.last_read; };
    *std::min_element(streams_.begin(), streams_.end(), older) = {offset + length, length, 0,
                                                                  ++reads_};
    return {};
  }

  stream->last_read = ++reads_;
  stream->run_bytes += length;
  stream->next = std::max(stream->next, offset + length);
  const uint64_t window = std::min(2 * stream->run_bytes, max_window_bytes);
  if (stream->run_bytes < kMinRunBytes || stream->loaded_to > stream->next + window / 2) {
    return {.is_sequential = true};
  }
  const uint64_t begin = std::max(stream->loaded_to, stream->next);
  stream->loaded_to = stream->next + window;
  return {true, begin, stream->loaded_to};
}

}  // namespace safius
