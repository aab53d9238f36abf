#pragma once

#include <array>
#include <cstdint>

namespace safius {

// Spots sequential readers among an inode's reads, several at once, and says what to load for
// them. Not thread-safe.
class ReadAhead {
 public:
  struct Advice {
    bool is_sequential = false;
    uint64_t begin = 0;  // the bytes to load now; often none
    uint64_t end = 0;
  };

  Advice note_read(uint64_t offset, uint64_t length, uint64_t max_window_bytes);

 private:
  struct Stream {
    uint64_t next = 0;       // the end of its furthest read
    uint64_t run_bytes = 0;  // read so far
    uint64_t loaded_to = 0;  // 0 until it has read ahead
    uint64_t last_read = 0;
  };

  std::array<Stream, 8> streams_;
  uint64_t reads_ = 0;
};

}  // namespace safius
