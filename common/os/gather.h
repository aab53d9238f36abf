#pragma once

#include <sys/uio.h>

#include <array>
#include <cstddef>
#include <span>

#include "common/bytes.h"

namespace safius {

// Feeds pieces to a vectored system call that may take only some of them each time.
class Gather {
 public:
  explicit Gather(std::span<const ByteView> pieces) : pieces_(pieces) { advance(0); }

  bool done() const { return pieces_.empty(); }

  // The next bytes. Valid until the next call.
  std::span<iovec> batch() {
    size_t count = 0;
    for (; count < pieces_.size() && count < batch_.size(); ++count) {
      const ByteView piece = pieces_[count].subspan(count == 0 ? taken_ : 0);
      batch_[count] = {const_cast<uint8_t*>(piece.data()), piece.size()};
    }
    return {batch_.data(), count};
  }

  void advance(size_t bytes) {
    taken_ += bytes;
    while (!pieces_.empty() && taken_ >= pieces_.front().size()) {
      taken_ -= pieces_.front().size();
      pieces_ = pieces_.subspan(1);
    }
  }

 private:
  std::span<const ByteView> pieces_;
  size_t taken_ = 0;  // of the first piece
  std::array<iovec, UIO_MAXIOV> batch_;
};

}  // namespace safius
