#include "nbd_volmgr/commit/local_log.h"

#include <algorithm>
#include <utility>

#include "common/crypto/hash.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr uint64_t kRewriteBytes = 16 * kMiB;
constexpr size_t kMaxLogBytes = 512 * kMiB;
// Zeros are written ahead of the records, so that most syncs change no filesystem metadata.
constexpr size_t kZeroedBytes = 128 * kKiB;

std::string frame_record(LogRecord type, std::string_view body) {
  ByteWriter writer(body.size() + 9);
  writer.put(type).put_sized(body);
  return writer.put(crc32c({writer.view()})).take();
}

}  // namespace

LocalLog::LocalLog(Disk& disk, std::string directory, const SiteId& site, const Nonce& nonce)
    : disk_(disk), directory_(std::move(directory)), site_(site), nonce_(nonce) {}

std::string LocalLog::path(std::string_view suffix) const {
  return fmt::format("{}/{}{}", directory_, nonce_.hex(), suffix);
}

Status LocalLog::lock() {
  ASSIGN(lock_file_, disk_.open(path(".lock"), OpenMode::kOpenOrCreate));
  return lock_file_->try_lock();
}

Result<std::unique_ptr<LocalLog>> LocalLog::create(Disk& disk, const std::string& directory,
                                                   const SiteId& site, const Nonce& nonce) {
  TRY(disk.make_directories(directory));
  std::unique_ptr<LocalLog> log(new LocalLog(disk, directory, site, nonce));
  TRY(log->lock());
  if (const Status synced = log->sync(); !synced) {
    (void)log->remove();
    return Failure(synced.error());
  }
  return log;
}

Result<std::vector<Nonce>> LocalLog::list(Disk& disk, const std::string& directory) {
  std::vector<Nonce> nonces;
  if (!disk.exists(directory)) return nonces;
  ASSIGN(const std::vector<std::string> names, disk.list(directory));
  for (const std::string_view name : names) {
    if (!name.ends_with(".log")) continue;
    const auto nonce = Nonce::parse(from_hex(name.substr(0, name.size() - 4)).value_or(""));
    if (nonce) nonces.push_back(*nonce);
  }
  return nonces;
}

Result<std::unique_ptr<LocalLog>> LocalLog::take_over(Disk& disk, const std::string& directory,
                                                      const SiteId& site, const Nonce& nonce) {
  std::unique_ptr<LocalLog> log(new LocalLog(disk, directory, site, nonce));
  TRY(log->lock());
  const Status replayed = log->replay();
  if (replayed) return log;
  if (replayed.error().code == Errc::kNotFound) (void)log->remove();
  if (replayed.error().code == Errc::kCorrupt) (void)log->set_aside();
  return fail(replayed.error(), quote(log->path(".log")));
}

Status LocalLog::replay() {
  ASSIGN(const std::string bytes, read_file(disk_, path(".log"), kMaxLogBytes));
  ByteReader reader(bytes);
  if (const Status known = read_preamble(reader, Kind::kLocalLog, site_); !known) {
    const bool is_newer = known.error().code == Errc::kUnsupported;
    return fail(is_newer ? Errc::kUnsupported : Errc::kCorrupt, "{}", known.error().message);
  }
  if (reader.get<Nonce>() != nonce_) return fail(Errc::kCorrupt, "it is another fileserver's");

  // The log ends at the first record that fails its checksum. If that is decay rather than a torn
  // write, the servers will be further on than the log allows, and recovery refuses it.
  for (bool is_first = true;; is_first = false) {
    const ByteView rest = bytes_of(bytes).last(reader.remaining());
    const auto type = reader.get<LogRecord>();
    const std::string_view body = reader.get_sized();
    const auto checksum = reader.get<uint32_t>();
    const bool is_whole = reader.ok() && checksum == crc32c({rest.first(5 + body.size())});
    if (is_first && !(is_whole && type == LogRecord::kSnapshot)) {
      return fail(Errc::kCorrupt, "its first record is damaged");
    }
    if (!is_whole) break;
    if (const Status applied = state_.apply(site_, type, body); !applied) {
      return fail(Errc::kCorrupt, "{}", applied.error().message);
    }
  }
  // What was just read may not have been synced, so it holds frees back as an abandon does.
  last_abandon_ = ++records_;
  return {};
}

Status LocalLog::append(LogRecord type, std::string_view body) {
  const std::string record = frame_record(type, body);
  const std::lock_guard lock(mutex_);
  TRY(state_.apply(site_, type, body));
  unwritten_ += record;
  ++records_;
  if (type == LogRecord::kAbandoned) last_abandon_ = records_;
  if (type == LogRecord::kIntent) last_intent_ = records_;
  owed_frees_ = state_.owed.size();
  receipt_bytes_ = state_.receipt_bytes;
  return {};
}

Status LocalLog::append(LogRecord type, uint64_t number) {
  return append(type, ByteWriter().put(number).take());
}

std::vector<BlockRef> LocalLog::next_frees(size_t most) {
  const std::lock_guard lock(mutex_);
  const size_t count = durable_records_ < last_abandon_ ? 0 : std::min(most, state_.owed.size());
  return {state_.owed.begin(), state_.owed.begin() + static_cast<ptrdiff_t>(count)};
}

Status LocalLog::sync() {
  const std::lock_guard file_lock(file_mutex_);
  std::unique_lock lock(mutex_);
  if (file_ && durable_records_ == records_) return {};
  const bool anew = !file_ || file_end_ + unwritten_.size() > rewrite_at_;
  std::string bytes = std::exchange(unwritten_, {});
  if (anew) bytes = state_.encode_snapshot();
  const uint64_t records = records_;
  lock.unlock();

  const Status written = anew ? rewrite(bytes) : write_records(bytes);
  if (!written) file_.reset();
  lock.lock();
  if (!written) {
    fault_ = fmt::format("cannot write the local log ({}); make room in {} or mend its disk",
                         written.error().message, quote(directory_));
    return Failure(Error{written.error().code, fault_});
  }
  fault_.clear();
  durable_records_ = records;
  return {};
}

std::string LocalLog::fault() {
  const std::lock_guard lock(mutex_);
  return fault_;
}

Status LocalLog::sync_intent() {
  std::unique_lock lock(mutex_);
  if (durable_records_ >= last_intent_) return {};
  lock.unlock();
  return sync();
}

Status LocalLog::write_records(const std::string& records) {
  const uint64_t end = file_end_ + records.size();
  const std::string zeros(end > zeroed_end_ && records.size() < kZeroedBytes ? kZeroedBytes : 0,
                          '\0');
  const std::array pieces = {bytes_of(records), bytes_of(zeros)};
  TRY(file_->write_at(file_end_, pieces));
  file_end_ = end;
  zeroed_end_ = std::max(zeroed_end_, end + zeros.size());
  return file_->sync();
}

Status LocalLog::rewrite(const std::string& snapshot) {
  const std::string contents = start_layout(Kind::kLocalLog, site_)
                                   .put(nonce_)
                                   .append(frame_record(LogRecord::kSnapshot, snapshot))
                                   .take();
  TRY(replace_file(disk_, path(".log"), contents));
  ASSIGN(file_, disk_.open(path(".log"), OpenMode::kWrite));
  file_end_ = zeroed_end_ = contents.size();
  rewrite_at_ = kRewriteBytes + 2 * contents.size();
  return {};
}

Status LocalLog::remove() {
  if (disk_.exists(path(".log"))) TRY(disk_.remove(path(".log")));
  return disk_.remove(path(".lock"));
}

Status LocalLog::set_aside() {
  TRY(disk_.rename(path(".log"), path(".stale")));
  return remove();
}

}  // namespace safius
