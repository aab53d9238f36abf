#include "nbd_volmgr/blocks/codec.h"

#include <zstd.h>

#include <algorithm>
#include <array>
#include <memory>
#include <mutex>
#include <vector>

#include "common/text.h"

namespace safius {
namespace {

constexpr int kLevel = 1;
constexpr std::array<uint8_t, 4> kFrameMagic = {0x28, 0xb5, 0x2f, 0xfd};

// A context takes up to a megabyte, which is too much to keep for each of nbdkit's threads.
template <typename Context, Context* (*kMake)(), size_t (*kFree)(Context*)>
class ContextPool {
 public:
  template <typename Work>
  size_t use(const Work& work) {
    Owned context = take();
    const size_t result = work(context.get());
    const std::lock_guard lock(mutex_);
    if (idle_.size() < kMostIdle) idle_.push_back(std::move(context));
    return result;
  }

 private:
  using Owned = std::unique_ptr<Context, size_t (*)(Context*)>;
  static constexpr size_t kMostIdle = 8;

  Owned take() {
    const std::lock_guard lock(mutex_);
    if (idle_.empty()) idle_.emplace_back(kMake(), kFree);
    Owned context = std::move(idle_.back());
    idle_.pop_back();
    INVARIANT(context != nullptr);
    return context;
  }

  std::mutex mutex_;
  std::vector<Owned> idle_;
};

}  // namespace

std::string_view name_of(Codec codec) { return codec == Codec::kZstd ? "zstd" : "none"; }

Result<Codec> parse_codec(std::string_view name) {
  for (const Codec codec : {Codec::kNone, Codec::kZstd}) {
    if (name == name_of(codec)) return codec;
  }
  return fail(Errc::kInvalid, "the compression is 'zstd' or 'none', not {}", quote(name));
}

std::optional<size_t> compress(ByteView record, MutableBytes out) {
  // Never destroyed, since threads may still run at exit.
  static auto& pool = *new ContextPool<ZSTD_CCtx, ZSTD_createCCtx, ZSTD_freeCCtx>;
  const size_t size = pool.use([&](ZSTD_CCtx* context) {
    return ZSTD_compressCCtx(context, out.data(), out.size(), record.data(), record.size(), kLevel);
  });
  if (ZSTD_isError(size) != 0) return std::nullopt;
  return size;
}

Status decompress(ByteView block, MutableBytes out) {
  // The library would also read its formats from before 1.0, and frames that it is to skip.
  if (block.size() < kFrameMagic.size() ||
      !std::equal(kFrameMagic.begin(), kFrameMagic.end(), block.begin())) {
    return fail(Errc::kCorrupt, "it is not a zstd frame");
  }
  const size_t frame_bytes = ZSTD_findFrameCompressedSize(block.data(), block.size());
  if (ZSTD_isError(frame_bytes) != 0 || !is_all_zero(block.subspan(frame_bytes))) {
    return fail(Errc::kCorrupt, "it is not one whole zstd frame");
  }
  static auto& pool = *new ContextPool<ZSTD_DCtx, ZSTD_createDCtx, ZSTD_freeDCtx>;
  const size_t size = pool.use([&](ZSTD_DCtx* context) {
    return ZSTD_decompressDCtx(context, out.data(), out.size(), block.data(), frame_bytes);
  });
  if (ZSTD_isError(size) != 0) {
    return fail(Errc::kCorrupt, "it does not decompress to a record of {} bytes or fewer: {}",
                out.size(), ZSTD_getErrorName(size));
  }
  std::ranges::fill(out.subspan(size), 0);
  return {};
}

}  // namespace safius
