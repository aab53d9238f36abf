#include "storaged/health.h"

#include "common/log.h"
#include "common/text.h"

namespace safius::storaged {

Health::Health(PackStore& packs, const Config& config, const Sizing& sizing, const PackLog& log,
               IndexKeeper& keeper, const Space& space, Compactor& compactor)
    : packs_(packs),
      config_(config),
      sizing_(sizing),
      log_(log),
      keeper_(keeper),
      space_(space),
      compactor_(compactor) {}

void Health::suspect(const Error& error) {
  if (error.code == Errc::kIo || error.code == Errc::kNoSpace) is_suspect_ = true;
}

Status Health::check_room() {
  ASSIGN(const uint64_t free, space_.free_bytes());
  if (free >= sizing_.floor_bytes) return {};
  // Compaction returns dead bytes, unless there is no room for it to work in.
  ASSIGN(const uint64_t on_disk, space_.free_disk_bytes());
  if (on_disk >= sizing_.index_buffer_bytes) {
    ASSIGN(const uint64_t dead, compactor_.dead_bytes());
    if (free + dead >= sizing_.floor_bytes) return {};
  }
  return fail(Errc::kNoSpace, "less than {} is free", format_size(sizing_.floor_bytes));
}

Status Health::check_writes() {
  if (!is_suspect_.exchange(false)) return {};
  Status written = packs_.probe();
  // Any write first mends the index.
  if (written) written = keeper_.write([](Index&) { return Status(); });
  if (!written) is_suspect_ = true;
  return written;
}

Status Health::check() {
  TRY(log_.check_writable());
  TRY(packs_.fault());
  const std::lock_guard lock(mutex_);
  const Status sound = check_room().and_then([this] { return check_writes(); });
  if (sound) {
    if (!std::exchange(last_fault_, {}).empty()) log::info("storaged can write again");
    return {};
  }
  Failure fault =
      fail(sound.error().code,
           "storaged cannot write its store ({}); make room in {} or mend its disk, and storaged "
           "carries on by itself",
           sound.error().message, quote(config_.data_dir));
  if (std::exchange(last_fault_, fault.value().message) != fault.value().message) {
    log::error("{}", last_fault_);
  }
  return fault;
}

}  // namespace safius::storaged
