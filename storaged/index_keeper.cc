#include "storaged/index_keeper.h"

#include <limits>

#include "common/log.h"

namespace safius::storaged {

IndexKeeper::IndexKeeper(Disk& disk, const Config& config, const Sizing& sizing, PackStore& store,
                         const PackReader& reader, PackLog& log, RuleBook& rules)
    : disk_(disk),
      config_(config),
      directory_(config.data_dir + "/index"),
      tuning_{16 * kMiB, sizing.index_buffer_bytes},
      store_(store),
      reader_(reader),
      log_(log),
      rules_(rules) {}

Status IndexKeeper::start() {
  // With the wrong key every record would look damaged, and compaction would delete it.
  if (const auto packs = log_.packs(); !packs.empty()) {
    TRY(reader_.check_owner(packs.front().id));
    TRY(reader_.check_owner(packs.back().id));
  }
  const std::lock_guard lock(writer_mutex_);
  return recover(std::numeric_limits<uint64_t>::max());
}

Result<std::unique_ptr<Index>> IndexKeeper::open_and_replay(const RecoveryInput& input) {
  if (must_rebuild_) return fail(Errc::kCorrupt, "the index is damaged");
  ASSIGN(auto index, Index::open(disk_, directory_, tuning_));
  if (!index->summary().complete) return fail(Errc::kCorrupt, "there is no complete index");
  TRY(replay(input, *index));
  TRY(rules_.load(*index));
  return index;
}

Status IndexKeeper::recover(uint64_t last_sequence) {
  const std::unique_lock lock(index_mutex_);
  must_rebuild_ = must_rebuild_ || (index_ && index_->damaged());
  index_.reset();
  ++generation_;

  RecoveryInput input{config_, store_, reader_, {}, log_.roll(), last_sequence};
  for (const PackLog::PackInfo& pack : log_.packs()) {
    if (pack.id < input.next_pack) input.packs[pack.id] = pack.bytes;
  }
  Result<std::unique_ptr<Index>> index = open_and_replay(input);
  if (!index) {
    const Errc code = index.error().code;
    if (code != Errc::kCorrupt && code != Errc::kNotFound) return Failure(index.error());
    if (!input.packs.empty()) {
      log::warning("rebuilding the index from {} packs: {}", input.packs.size(),
                   index.error().message);
    }
    TRY(Index::destroy(disk_, directory_));
    ASSIGN(index, Index::open(disk_, directory_, tuning_));
    TRY(rebuild(input, **index));
    TRY(rules_.load(**index));
  }
  must_rebuild_ = false;
  index_ = std::move(*index);
  publish();
  const Summary recovered = summary();
  log_.resume(recovered.sequence, recovered.compactions, recovered.position);
  return {};
}

// Opening the index writes to it. A stuck one still serves loads, so it stays open until then.
Status IndexKeeper::check_disk_is_writable() {
  const std::string path = config_.data_dir + "/probe";
  ASSIGN(auto file, disk_.open(path, OpenMode::kOpenOrCreate));
  Status writable = file->allocate(0, 2 * tuning_.write_buffer_bytes);
  if (writable) writable = file->sync();
  file.reset();
  TRY(disk_.remove(path));
  if (!writable) return fail(writable.error(), "storaged cannot write its index");
  return {};
}

Status IndexKeeper::repair() {
  if (index_ && !index_->stuck() && !index_->damaged()) return {};
  TRY(check_disk_is_writable());
  TRY(recover(head_sequence_));
  log::info("the index is in order again");
  return {};
}

Status IndexKeeper::read(const Work& work) {
  {
    const std::shared_lock lock(index_mutex_);
    if (index_) {
      Status done = work(*index_);
      if (done || !index_->damaged()) return done;
    }
  }
  return write(work);
}

Status IndexKeeper::write(const Work& work) {
  const std::lock_guard lock(writer_mutex_);
  Status done;
  for (int attempt = 0; attempt < 2; ++attempt) {
    TRY(repair());
    done = work(*index_);
    publish();
    if (done || !index_->damaged()) break;
  }
  return done;
}

void IndexKeeper::publish() {
  const std::lock_guard lock(summary_mutex_);
  summary_ = index_->summary();
  head_sequence_ = summary_.sequence;
}

Summary IndexKeeper::summary() const {
  const std::lock_guard lock(summary_mutex_);
  return summary_;
}

}  // namespace safius::storaged
