#include "storaged/index_keeper.h"

#include <algorithm>

#include "common/log.h"
#include "common/os/probe.h"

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
    const PackReader reader = reader_.tolerant([](PackId) {});
    TRY(reader.check_owner(packs.front().id));
    TRY(reader.check_owner(packs.back().id));
  }
  const std::lock_guard lock(writer_mutex_);
  return recover(true);
}

Result<IndexKeeper::Recovered> IndexKeeper::open_and_replay(RecoveryInput& input, bool starting,
                                                            Summary& known) {
  if (must_rebuild_) return fail(Errc::kCorrupt, "the index is damaged");
  ASSIGN(auto index, Index::open(disk_, directory_, tuning_));
  if (!index->summary().complete) return fail(Errc::kCorrupt, "there is no complete index");
  if (starting) known = index->summary();
  ASSIGN(Doubt doubt, replay(input, *index));
  known = index->summary();
  input.head_is_last = !doubt;
  TRY(rules_.load(*index));
  if (starting) TRY(check_packs_are_known(input, *index));
  return Recovered{std::move(index), std::move(doubt)};
}

Result<Head> IndexKeeper::saved_head(const std::string& path) const {
  if (!disk_.exists(path)) return Head();
  ASSIGN(std::string bytes, read_file(disk_, path, Mark::kMostBytes));
  const auto grant = Signed::parse(bytes).and_then([&](const Signed& statement) {
    return Grant::verify(config_.site, config_.identity.public_key(), statement);
  });
  return grant ? Head{grant->sequence, std::move(bytes)} : Head();
}

Result<IndexKeeper::Recovered> IndexKeeper::replace_index(RecoveryInput input,
                                                          const Summary& known) {
  // The old index may have the only copy of the head, which must outlast a crash in the rebuild.
  const std::string head_path = config_.data_dir + "/head";
  ASSIGN(input.head, saved_head(head_path));
  if (known.sequence > input.head.sequence) {
    input.head = {known.sequence, known.head_grant};
    // On a full disk, it is destroying the index that makes room.
    const Status saved = replace_file(disk_, head_path, input.head.grant);
    if (!saved && saved.error().code != Errc::kNoSpace) return Failure(saved.error());
  }
  // A pack that is away keeps its number.
  input.next_pack =
      std::max(input.next_pack, known.position.pack + (known.position.offset > 0 ? 1 : 0));

  TRY(Index::destroy(disk_, directory_));
  ASSIGN(auto index, Index::open(disk_, directory_, tuning_));
  ASSIGN(Doubt doubt, rebuild(input, *index));
  TRY(rules_.load(*index));
  if (disk_.exists(head_path)) TRY(disk_.remove(head_path));
  return Recovered{std::move(index), std::move(doubt)};
}

Status IndexKeeper::recover(bool starting) {
  const std::unique_lock lock(index_mutex_);
  must_rebuild_ = must_rebuild_ || (index_ && index_->damaged());
  index_.reset();
  ++generation_;

  PackLog::Sealed sealed = log_.seal();
  RecoveryInput input{config_, store_, reader_, std::move(sealed.packs), sealed.next_pack};
  Summary known = summary();
  if (unindexed_head_.sequence > known.sequence) {
    known.sequence = unindexed_head_.sequence;
    known.head_grant = unindexed_head_.grant;
  }
  if (!starting && log_.check_writable()) {
    input.head = {known.sequence, known.head_grant};
    input.last_sequence = known.sequence;
    input.head_is_last = true;
  }
  Result<Recovered> recovered = open_and_replay(input, starting, known);
  if (!recovered) {
    const Error& cause = recovered.error();
    if (cause.code != Errc::kCorrupt && cause.code != Errc::kNotFound) return Failure(cause);
    if (!input.packs.empty()) {
      log::warning("rebuilding the index from {} packs: {}", input.packs.size(), cause.message);
    }
    ASSIGN(recovered, replace_index(std::move(input), known));
  }
  must_rebuild_ = false;
  index_ = std::move(recovered->index);
  publish();
  if (recovered->doubt)
    log::error("{}; until then it only serves loads", recovered->doubt->message);
  const Summary now = summary();
  log_.resume(now.mark(), now.position, std::move(recovered->doubt));
  return {};
}

// Opening the index writes to it. A stuck one still serves loads, so it stays open until then.
Status IndexKeeper::check_disk_is_writable() {
  const Status writable =
      probe_disk(disk_, config_.data_dir + "/probe", 2 * tuning_.write_buffer_bytes);
  if (!writable) return fail(writable.error(), "storaged cannot write its index");
  return {};
}

Status IndexKeeper::repair() {
  if (index_ && !index_->stuck() && !index_->damaged()) return {};
  TRY(check_disk_is_writable());
  TRY(recover(false));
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

Status IndexKeeper::rebuild_after(const std::function<Result<Head>(Index&)>& work) {
  const std::lock_guard lock(writer_mutex_);
  TRY(repair());
  ASSIGN(const Head head, work(*index_));
  unindexed_head_.raise_to(head);
  must_rebuild_ = true;
  return recover(false);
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
