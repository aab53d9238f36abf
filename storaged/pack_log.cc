#include "storaged/pack_log.h"

#include <algorithm>
#include <tuple>

#include "common/log.h"

namespace safius::storaged {
namespace {

constexpr uint64_t kWritebackBytes = 2 * kMiB;

uint64_t bytes_of_records(std::span<const Record> records) {
  uint64_t bytes = 0;
  for (const Record& record : records) bytes += record.header.record_bytes();
  return bytes;
}

Record mark_record(const std::string& body) {
  return {RecordHeader::covering(RecordKind::kMark, bytes_of(body)), {}, bytes_of(body)};
}

}  // namespace

struct PackLog::OpenPack {
  Location end;
  std::unique_ptr<PackWriter> writer;
  PackPin pin = std::make_shared<char>();
  uint32_t first_record_offset = 0;
  uint32_t synced_bytes = 0;
  uint64_t written_back_bytes = 0;
  size_t writes_in_flight = 0;
  bool dirty = true;
};

PackLog::PackLog(PackStore& store, const PackFormat& format,
                 const std::map<PackId, uint64_t>& packs, uint64_t pack_bytes)
    : store_(store), format_(format), pack_bytes_(pack_bytes) {
  for (const auto& [pack, bytes] : packs) resize(pack, bytes);
  next_pack_ = std::max(store.least_new_pack(), packs.empty() ? 0 : packs.rbegin()->first + 1);
}

void PackLog::resume(Mark mark, Location position, std::optional<Error> refusal) {
  const Lock lock(mutex_);
  mark_ = std::move(mark);
  appended_grant_ = mark_.head_grant;
  marked_durable_ = mark_.durable;
  refusal_ = std::move(refusal);
  next_pack_ = std::max(next_pack_, position.pack + (position.offset > 0 ? 1 : 0));
}

Status PackLog::check_writable() const {
  const Lock lock(mutex_);
  return refusal_ ? Status(Failure(*refusal_)) : Status();
}

uint64_t PackLog::epoch() const {
  const Lock lock(mutex_);
  return epoch_;
}

void PackLog::resize(PackId pack, uint64_t bytes) {
  uint64_t& known = packs_[pack].bytes;
  total_bytes_ += bytes - known;
  known = bytes;
}

Status PackLog::start_pack() {
  if (refusal_) return Failure(*refusal_);
  auto pack = std::make_shared<OpenPack>();
  const PackId id = next_pack_++;
  ASSIGN(pack->writer, store_.create(id));
  const ByteView label = bytes_of(format_.label());
  const std::string body = mark_.encode();
  const Record mark = mark_record(body);
  Status written = pack->writer->write_at(0, {&label, 1});
  if (written) written = write_records(*pack->writer, {id, kLabelBytes}, {&mark, 1});
  if (!written) {
    note_removal(id, store_.remove(id));
    return written;
  }
  pack->end = Location{id, kLabelBytes}.after(mark.header.record_bytes());
  pack->first_record_offset = pack->end.offset;
  resize(id, pack->end.offset);
  packs_[id].pin = pack->pin;
  open_.push_back(pack);
  current_ = std::move(pack);
  return {};
}

Status PackLog::make_room(std::span<const Record> records) {
  const bool fits = current_ && !current_->writer->is_full() &&
                    (current_->end.offset == current_->first_record_offset ||
                     current_->end.offset + bytes_of_records(records) <= pack_bytes_);
  return fits ? Status() : start_pack();
}

Status PackLog::write_records(PackWriter& writer, Location at,
                              std::span<const Record> records) const {
  size_t head_bytes = 0;
  for (const Record& record : records) head_bytes += kRecordHeaderBytes + record.digests.size();
  ByteWriter heads(head_bytes);  // never grows, so views into it stay valid
  std::vector<ByteView> pieces;
  pieces.reserve(2 * records.size());
  Location next = at;
  for (const Record& record : records) {
    format_.write_header(heads, record.header, next);
    heads.append(record.digests);
    pieces.push_back(heads.view().last(kRecordHeaderBytes + record.digests.size()));
    pieces.push_back(record.bytes);
    next = next.after(record.header.record_bytes());
  }
  return writer.write_at(at.offset, pieces);
}

Result<PackLog::Appended> PackLog::write(Lock& lock, std::span<const Record> records) {
  const std::shared_ptr<OpenPack> pack = current_;
  const Appended appended{pack->end, pack->pin, epoch_};
  pack->end = pack->end.after(bytes_of_records(records));
  resize(pack->end.pack, pack->end.offset);
  const uint64_t behind = pack->written_back_bytes;
  const uint64_t complete = pack->end.offset / kWritebackBytes * kWritebackBytes;
  pack->written_back_bytes = complete;
  ++pack->writes_in_flight;

  lock.unlock();
  const Status written = write_records(*pack->writer, appended.first, records);
  if (written && complete > behind) pack->writer->start_writeback(behind, complete - behind);
  lock.lock();

  --pack->writes_in_flight;
  write_done_.notify_all();
  pack->dirty = true;
  if (!written && appended.epoch == epoch_) end_epoch(written.error());
  if (appended.epoch != epoch_) return Failure(failure_);
  return appended;
}

Status PackLog::write_mark(Lock& lock, bool stopped) {
  marked_durable_ = mark_.durable;
  if (!current_) return start_pack();  // which begins with the mark
  Mark mark = mark_;
  mark.stopped = stopped;
  const std::string body = mark.encode();
  const Record record = mark_record(body);
  TRY(write(lock, {&record, 1}));
  return {};
}

Result<PackLog::Appended> PackLog::append(std::span<const Record> records) {
  Lock lock(mutex_);
  TRY(make_room(records));
  return write(lock, records);
}

Result<PackLog::Appended> PackLog::append_links(std::span<const Record> records, const Link& last,
                                                uint64_t epoch) {
  Lock lock(mutex_);
  if (epoch != epoch_) return Failure(failure_);
  TRY(make_room(records));
  mark_.appended = last.sequence;
  appended_grant_ = last.receipt.grant.bytes();
  return write(lock, records);
}

Result<Location> PackLog::sync(uint64_t epoch) {
  Lock lock(mutex_);
  if (epoch != epoch_) return Failure(failure_);
  const Location end = current_ ? current_->end : Location{next_pack_, 0};
  std::vector<std::pair<std::shared_ptr<OpenPack>, uint32_t>> syncing;
  for (const auto& pack : open_) {
    if (std::exchange(pack->dirty, false)) syncing.emplace_back(pack, pack->end.offset);
  }

  lock.unlock();
  Status synced;
  for (const auto& [pack, bytes] : syncing) {
    if (synced) synced = pack->writer->sync();
  }
  lock.lock();

  if (!synced && epoch == epoch_) end_epoch(synced.error());
  if (epoch != epoch_) return Failure(failure_);
  for (const auto& [pack, bytes] : syncing) pack->synced_bytes = bytes;
  std::erase_if(open_, [&](const auto& pack) {
    return pack != current_ && !pack->dirty && pack->writes_in_flight == 0;
  });
  mark_.durable = mark_.appended;
  mark_.head_grant = appended_grant_;
  // The links are durable whether or not this mark is. It lets recovery tell later damage to
  // their blocks from a torn write.
  if (marked_durable_ != mark_.durable && !write_mark(lock, false)) marked_durable_ = 0;
  return end;
}

void PackLog::end_epoch(const Error& cause) {
  ++epoch_;
  failure_ = fail(cause, "storaged cannot write its packs").value();
  log::error("{}; unsigned blocks must be sent again", failure_.message);
  mark_.appended = mark_.durable;
  appended_grant_ = mark_.head_grant;
  for (const auto& pack : open_) {
    const PackId id = pack->end.pack;
    pack->writer->discard_from(pack->synced_bytes);
    resize(id, pack->synced_bytes);
    if (pack->synced_bytes == 0) note_removal(id, store_.remove(id));
  }
  open_.clear();
  current_.reset();
}

Status PackLog::count_compactions(uint64_t compactions) {
  Lock lock(mutex_);
  mark_.compactions = compactions;
  return write_mark(lock, false);
}

Status PackLog::note_base(uint64_t sequence) {
  Lock lock(mutex_);
  mark_.base = sequence;
  return write_mark(lock, false);
}

void PackLog::roll() {
  const Lock lock(mutex_);
  current_.reset();
}

PackLog::Sealed PackLog::seal() {
  Lock lock(mutex_);
  current_.reset();
  Sealed sealed{{}, next_pack_};
  const auto ended = open_;
  for (const auto& pack : ended)
    write_done_.wait(lock, [&] { return pack->writes_in_flight == 0; });
  const uint64_t epoch = epoch_;
  lock.unlock();
  // A failure has been logged, and has cut the packs back to what is durable.
  std::ignore = sync(epoch);
  forget_removed_packs();
  for (const PackInfo& pack : packs()) {
    if (pack.id < sealed.next_pack) sealed.packs[pack.id] = pack.bytes;
  }
  return sealed;
}

bool PackLog::has_unsynced_pack() const {
  const Lock lock(mutex_);
  return open_.size() > (current_ ? 1 : 0);
}

Status PackLog::close() {
  Lock lock(mutex_);
  if (!current_) return {};
  TRY(write_mark(lock, true));
  const uint64_t epoch = epoch_;
  lock.unlock();
  TRY(sync(epoch));
  return {};
}

std::vector<PackLog::PackInfo> PackLog::packs(PackId first) const {
  const Lock lock(mutex_);
  std::vector<PackInfo> packs;
  for (auto each = packs_.lower_bound(first); each != packs_.end(); ++each) {
    packs.push_back({each->first, each->second.bytes, !each->second.pin.expired(),
                     store_.is_fragmented(each->first)});
  }
  return packs;
}

uint64_t PackLog::total_bytes() const {
  const Lock lock(mutex_);
  return total_bytes_;
}

Status PackLog::remove(PackId pack) {
  Status removed = store_.remove(pack);
  const Lock lock(mutex_);
  note_removal(pack, removed);
  return removed;
}

void PackLog::note_removal(PackId pack, const Status& removed) {
  packs_[pack].is_half_removed = true;  // compaction will try again
  if (!removed) return;
  resize(pack, 0);
  packs_.erase(pack);
}

// Recovery takes a pack that is listed and not there for one that it cannot read.
void PackLog::forget_removed_packs() {
  std::vector<PackId> doubtful;
  Lock lock(mutex_);
  for (const auto& [pack, known] : packs_) {
    if (known.is_half_removed) doubtful.push_back(pack);
  }
  for (const PackId pack : doubtful) {
    lock.unlock();
    uint8_t byte = 0;
    const Result<size_t> found = store_.read(pack, 0, {&byte, 1});
    lock.lock();
    if (!found && found.error().code == Errc::kNotFound) note_removal(pack, {});
  }
}

}  // namespace safius::storaged
