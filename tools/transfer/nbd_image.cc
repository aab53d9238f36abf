#include <algorithm>

#include "common/os/interrupt.h"
#include "common/text.h"
#include "tools/transfer/image.h"
#include "tools/transfer/nbd_connection.h"

namespace safius::tools {
namespace {

constexpr uint64_t kRequestBytes = 512 * kKiB;
constexpr uint64_t kRangeBytes = kGiB;  // of a command that carries no data
constexpr size_t kMaxExtents = 65536;

// Gathers the reply to one block status command.
struct ExtentList {
  uint64_t next;
  uint64_t end;
  std::vector<Extent> extents;

  // Only the zero flag counts: an unallocated range may still read as a backing file's data.
  static int add(void* self, const char* context, uint64_t offset, uint32_t* entries, size_t count,
                 int* /*error*/) {
    auto& list = *static_cast<ExtentList*>(self);
    if (std::string_view(context) != LIBNBD_CONTEXT_BASE_ALLOCATION || offset != list.next)
      return 0;
    for (size_t i = 0; i + 1 < count && list.extents.size() < kMaxExtents; i += 2) {
      const uint64_t length = std::min<uint64_t>(entries[i], list.end - list.next);
      if (length == 0) break;
      list.extents.push_back({list.next, length, (entries[i + 1] & LIBNBD_STATE_ZERO) != 0});
      list.next += length;
    }
    return 0;
  }
};

class NbdImage : public Image {
 public:
  NbdImage(std::unique_ptr<NbdConnection> connection, uint64_t size)
      : connection_(std::move(connection)),
        handle_(connection_->handle()),
        size_(size),
        has_extents_(nbd_can_meta_context(handle_, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1),
        can_zero_(nbd_can_zero(handle_) == 1),
        can_flush_(nbd_can_flush(handle_) == 1),
        can_force_(nbd_can_fua(handle_) == 1) {
    const int64_t most = nbd_get_block_size(handle_, LIBNBD_SIZE_MAXIMUM);
    if (most > 0) request_bytes_ = std::min<uint64_t>(request_bytes_, most);
  }

  uint64_t size() const override { return size_; }

  Result<std::vector<Extent>> extents(uint64_t offset) override {
    const uint64_t length = std::min(kRangeBytes, size_ - offset);
    ExtentList list{offset, size_};
    if (has_extents_) {
      TRY(connection_->run("map", length, length, [&](uint64_t, uint64_t, auto done) {
        return nbd_aio_block_status(handle_, length, offset, {ExtentList::add, &list}, done, 0);
      }));
    }
    if (list.extents.empty()) list.extents.push_back({offset, length, false});
    return std::move(list.extents);
  }

  Status read(uint64_t offset, MutableBytes out) override {
    return connection_->run("read", out.size(), request_bytes_,
                            [&](uint64_t at, uint64_t length, auto done) {
                              return nbd_aio_pread(handle_, &out[at], length, offset + at, done, 0);
                            });
  }

  Status write(uint64_t offset, ByteView data) override {
    return connection_->run(
        "write", data.size(), request_bytes_, [&](uint64_t at, uint64_t length, auto done) {
          return nbd_aio_pwrite(handle_, &data[at], length, offset + at, done, write_flags());
        });
  }

  Status zero(uint64_t offset, uint64_t length) override {
    const std::vector<uint8_t> zeros(can_zero_ ? 0 : std::min(length, kMiB));
    const uint64_t step = can_zero_ ? kRangeBytes : zeros.size();
    for (uint64_t at = 0; at < length; at += step) {
      TRY(InterruptScope::check());
      const uint64_t part = std::min(step, length - at);
      TRY(can_zero_ ? send_zero(offset + at, part) : write(offset + at, {zeros.data(), part}));
    }
    return {};
  }

  Status finish() override {
    if (!can_flush_) return {};
    return connection_->run("flush", 1, 1, [&](uint64_t, uint64_t, auto done) {
      return nbd_aio_flush(handle_, done, 0);
    });
  }

 private:
  uint32_t write_flags() const { return !can_flush_ && can_force_ ? LIBNBD_CMD_FLAG_FUA : 0; }

  Status send_zero(uint64_t offset, uint64_t length) {
    return connection_->run("zero", length, length, [&](uint64_t, uint64_t, auto done) {
      return nbd_aio_zero(handle_, length, offset, done, write_flags());
    });
  }

  std::unique_ptr<NbdConnection> connection_;
  nbd_handle* handle_;
  uint64_t size_;
  bool has_extents_;
  bool can_zero_;
  bool can_flush_;
  bool can_force_;
  uint64_t request_bytes_ = kRequestBytes;
};

}  // namespace

bool is_nbd_uri(std::string_view location) {
  const size_t scheme_end = location.find("://");
  return location.starts_with("nbd") && scheme_end != std::string_view::npos &&
         location.find('/') > scheme_end;
}

Result<std::unique_ptr<Image>> open_nbd(const std::string& uri, bool writable) {
  ASSIGN(std::unique_ptr<NbdConnection> connection, NbdConnection::open(uri));
  const int64_t size = nbd_get_size(connection->handle());
  if (size < 0) return fail(Errc::kIo, "{} has no valid size", quote(uri));
  if (writable && nbd_is_read_only(connection->handle()) != 0) {
    return fail(Errc::kReadOnly, "{} is read-only; serve it for writing", quote(uri));
  }
  return std::make_unique<NbdImage>(std::move(connection), size);
}

}  // namespace safius::tools
