#include "nbd_volmgr/restore_contents.h"

#include <algorithm>

#include "common/text.h"
#include "nbd_volmgr/volume.h"

namespace safius {
namespace {

constexpr uint64_t kRestoreStepBytes = 16 * kMiB;

class ContentsRestorer {
 public:
  ContentsRestorer(const Inode& source, VolumeManager& live, uint64_t& written_bytes)
      : source_(source), live_(live), written_bytes_(written_bytes) {}

  // Returns where the next step starts.
  Result<uint64_t> step(const Pin& target, uint64_t offset) {
    if (target->size() != source_.size()) TRY(resize(target, source_.size()));
    ASSIGN(const auto runs, source_.extents(offset, kRestoreStepBytes, 1));
    if (runs.empty()) return source_.size();
    if (!runs.front().is_hole) return copy_run(target, runs.front());
    ASSIGN(const auto holes, source_.extents(offset, source_.size() - offset, 1));
    return punch_run(target, holes.front());
  }

  bool has_changed() const { return has_changed_; }

 private:
  Status resize(const Pin& target, uint64_t size) {
    has_changed_ = true;
    return live_.resize(target, size);
  }

  // Damage in the target is a difference like any other, and punching is what drops it.
  static Status unless_damage(const Error& error) {
    return error.code == Errc::kCorrupt ? Status() : Failure(error);
  }

  // A damaged node may reach past any one run, so it goes with all the rest.
  Result<uint64_t> start_over(const Pin& target, const Error& error) {
    TRY(unless_damage(error));
    if (std::exchange(has_started_over_, true)) return Failure(error);
    // Zeros must not be left where the snapshot's bytes cannot follow.
    ASSIGN(const uint64_t data_bytes, read_whole_source());
    ASSIGN(const Filegroup into, live_.filegroup(target->filegroup()));
    TRY(live_.check_space(into.codec == Codec::kNone ? data_bytes : source_.allocated_bytes()));
    has_changed_ = true;
    TRY(live_.punch(target, 0, target->size()));
    return 0;
  }

  // Returns the bytes outside its holes.
  Result<uint64_t> read_whole_source() {
    uint64_t data_bytes = 0;
    for (uint64_t offset = 0; offset < source_.size();) {
      ASSIGN(auto runs, source_.extents(offset, kRestoreStepBytes, 1));
      if (runs.empty()) break;
      if (runs.front().is_hole) {
        ASSIGN(runs, source_.extents(offset, source_.size() - offset, 1));
      } else {
        wanted_.resize(runs.front().length);
        TRY(source_.read(offset, mutable_bytes_of(wanted_)));
        data_bytes += wanted_.size();
      }
      offset += runs.front().length;
    }
    return data_bytes;
  }

  Result<uint64_t> punch_run(const Pin& target, const Extent& run) {
    const auto found = target->extents(run.offset, run.length, 2);
    if (!found) return start_over(target, found.error());
    if (found->size() > 1 || !found->front().is_hole) {
      has_changed_ = true;
      TRY(live_.punch(target, run.offset, run.length));
    }
    return run.offset + run.length;
  }

  Result<uint64_t> copy_run(const Pin& target, const Extent& run) {
    const uint32_t record = source_.record_bytes();
    const size_t count = (run.length + record - 1) / record;
    ASSIGN(const auto wanted, source_.fingerprints(run.offset, count));
    Result<std::vector<Digest>> present = std::vector<Digest>(count);
    if (target->record_bytes() == record) present = target->fingerprints(run.offset, count);
    if (!present) return start_over(target, present.error());
    for (size_t i = 0; i < count; ++i) {
      if (wanted[i] != Digest{} && wanted[i] == (*present)[i]) continue;
      TRY(copy_record(target, run.offset + i * record));
    }
    return run.offset + run.length;
  }

  Status copy_record(const Pin& target, uint64_t offset) {
    wanted_.resize(std::min<uint64_t>(source_.record_bytes(), source_.size() - offset));
    present_.resize(wanted_.size());
    TRY(source_.read(offset, mutable_bytes_of(wanted_)));
    const Result<size_t> read = target->read(offset, mutable_bytes_of(present_));
    if (read && present_ == wanted_) return {};
    has_changed_ = true;
    if (!read) {
      TRY(unless_damage(read.error()));
      TRY(live_.check_space(wanted_.size()));
      TRY(live_.punch(target, offset, wanted_.size()));
    }
    ASSIGN(Update update, live_.begin_update({&target}, UpdateKind::kGrow, wanted_.size()));
    written_bytes_ += wanted_.size();
    return target->write(update, offset, bytes_of(wanted_));
  }

  const Inode& source_;
  VolumeManager& live_;
  uint64_t& written_bytes_;
  bool has_changed_ = false;
  bool has_started_over_ = false;
  std::string wanted_;
  std::string present_;
};

// Leaves a volume of this name and block size.
Status prepare_volume(VolumeManager& live, const std::string& name, const Inode& source,
                      Codec codec) {
  {
    const auto volume = Volume::open(live, name, true);
    if (volume && (*volume)->block_bytes() == source.record_bytes()) return {};
    if (!volume && volume.error().code != Errc::kNotFound) return Failure(volume.error());
    if (volume) TRY((*volume)->destroy());
  }
  return create_volume(live, name, source.size(), source.record_bytes(), codec);
}

}  // namespace

Status check_is_heir(const Filegroup& then, const Filegroup& now) {
  if (now.id == then.id || now.access == Access::kOwn) return {};
  return fail(Errc::kExists,
              "{} is now another share or volume, which belongs to {}, who could read what is "
              "restored; have it deleted first",
              quote(now.name), quote(now.owner));
}

Result<bool> restore_contents(const Inode& source, VolumeManager& live, const PinSource& pin_target,
                              uint64_t& written_bytes) {
  ContentsRestorer restorer(source, live, written_bytes);
  uint64_t offset = 0;
  do {
    ASSIGN(const Pin* const target, pin_target());
    ASSIGN(offset, restorer.step(*target, offset));
  } while (offset < source.size());
  return restorer.has_changed();
}

Result<uint64_t> restore_volume(VolumeManager& snapshot, VolumeManager& live,
                                const std::string& name) {
  ASSIGN(const Filegroup then, find_volume(snapshot, name));
  ASSIGN(const Pin source, snapshot.pin(then.top, LockMode::kShared));
  if (const Result<Filegroup> present = find_volume(live, name)) TRY(check_is_heir(then, *present));
  TRY(prepare_volume(live, name, *source, then.codec));
  ASSIGN(const Filegroup now, find_volume(live, name));
  TRY(check_is_heir(then, now));
  ASSIGN(const Pin target, live.hold(now.top, LockMode::kExclusive));
  const auto confirm_target = [&]() -> Result<const Pin*> {
    TRY(snapshot.confirm(source));
    TRY(live.confirm(target));
    return &target;
  };
  uint64_t written_bytes = 0;
  TRY(restore_contents(*source, live, confirm_target, written_bytes));
  TRY(live.flush());
  return written_bytes;
}

}  // namespace safius
