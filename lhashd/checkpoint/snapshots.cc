#include "lhashd/checkpoint/snapshots.h"

#include <algorithm>

#include "common/text.h"
#include "common/wire/storage.pb.h"
#include "lhashd/amendment.h"
#include "lhashd/checkpoint/rows.h"
#include "lhashd/expiry.h"
#include "lhashd/notary/chain.h"

namespace safius::lhashd {
namespace {

std::string snapshot_key(std::string_view name) {
  return key_with_name(key_of(CheckpointTable::kSnapshots), name);
}

Failure no_such_snapshot(std::string_view name) {
  return fail(Errc::kNotFound,
              "there is no snapshot {}; `safius-admin snapshot list` shows those that exist",
              quote(name));
}

}  // namespace

void SnapshotRow::write_to(ByteWriter& writer) const {
  root.write_to(writer);
  writer.put(last_filegroup);
}

SnapshotRow SnapshotRow::read_from(ByteReader& reader) {
  return {CheckpointRoot::read_from(reader), reader.get<uint64_t>()};
}

Status Snapshots::load() {
  return for_each_row<SnapshotRow>(core_.journal, CheckpointTable::kSnapshots,
                                   [this](std::string_view name, const SnapshotRow& row) {
                                     rows_.emplace(name, row);
                                     return Status();
                                   });
}

Snapshots::Rows Snapshots::all() {
  const std::lock_guard lock(mutex_);
  return rows_;
}

Status Snapshots::check_new(std::string_view name) {
  TRY(check_name("snapshot", name));
  const std::lock_guard lock(mutex_);
  if (rows_.contains(name)) {
    return fail(Errc::kExists, "a snapshot named {} exists; choose another name", quote(name));
  }
  if (rows_.size() < kMaxSnapshots) return {};
  return fail(Errc::kLimit, "a site has at most {} snapshots; delete one", kMaxSnapshots);
}

void Snapshots::expect(uint32_t hold) {
  const std::lock_guard lock(mutex_);
  expected_hold_ = hold;
}

Status Snapshots::add(std::string_view name, const CheckpointRoot& root) {
  ASSIGN(const auto last, read_row<NumberRow>(core_.journal, key_of(Table::kLastFilegroup)));
  const SnapshotRow row{root, last.value};
  Batch batch;
  batch.put(snapshot_key(name), encode_row(row));
  TRY(core_.journal.write(batch));
  const std::lock_guard lock(mutex_);
  rows_.emplace(name, row);
  return {};
}

Status Snapshots::erase(std::string_view name) {
  std::unique_lock lock(mutex_);
  const auto found = rows_.find(name);
  if (found == rows_.end()) return no_such_snapshot(name);
  lock.unlock();
  Batch batch;
  batch.erase(snapshot_key(name));
  TRY(core_.journal.write(batch));
  lock.lock();
  const auto [first, end] = readers_.equal_range(found->second.root.hold);
  for (auto reader = first; reader != end; ++reader) {
    if (const auto link = reader->second.lock()) link->disconnect();
  }
  rows_.erase(found);
  return {};
}

Result<std::unique_ptr<CheckpointReader>> Snapshots::read(std::string_view name,
                                                          const std::shared_ptr<ClientLink>& link) {
  const std::lock_guard lock(mutex_);
  const auto found = rows_.find(name);
  if (found == rows_.end()) return no_such_snapshot(name);
  const CheckpointRoot& root = found->second.root;
  std::erase_if(readers_, [](const auto& reader) { return reader.second.expired(); });
  readers_.emplace(root.hold, link);
  return std::make_unique<CheckpointReader>(
      core_.config.site, root, [this](const BlockRef& page) { return load_page(page); }, cache_);
}

bool Snapshots::has(uint32_t hold) {
  const std::lock_guard lock(mutex_);
  return std::any_of(rows_.begin(), rows_.end(),
                     [hold](const auto& named) { return named.second.root.hold == hold; });
}

Result<std::string> Snapshots::load_page(const BlockRef& page) {
  storage::LoadCall call;
  call.set_addresses(page.address.str());
  storage::LoadReply reply;
  const std::lock_guard lock(line_mutex_);
  const Result<Buffer> payload = line_.call(storage::LOAD, call, reply);
  if (!payload) return Chain::unanswered(payload.error());
  if (reply.outcomes_size() != 1 || reply.outcomes(0) != storage::LoadReply::FOUND) {
    return fail(Errc::kCorrupt,
                "block {} of the snapshot is missing; `safius-admin audit` gets a proof of that",
                page.address.hex());
  }
  return std::string(chars_of(payload->view()));
}

uint32_t Snapshots::last_hold_with(FilegroupId id, uint32_t limit) {
  const std::lock_guard lock(mutex_);
  uint32_t last = expected_hold_ <= limit ? expected_hold_ : 0;
  for (const auto& [name, row] : rows_) {
    if (row.root.hold <= limit && raw(id) <= row.last_filegroup) {
      last = std::max(last, row.root.hold);
    }
  }
  return last;
}

bool Snapshots::keep(FilegroupId id, Batch& batch) {
  const uint32_t hold = last_hold_with(id, UINT32_MAX);
  if (hold == 0) return false;
  batch.put(key_of(CheckpointTable::kKeptFilegroups, id), encode_row(NumberRow{hold}));
  return true;
}

Status Snapshots::forget_filegroups() {
  ASSIGN(const auto lock, begin_amending(core_));
  Amendment change(core_);
  TRY(for_each_row<NumberRow>(core_.journal, CheckpointTable::kKeptFilegroups,
                              [&](std::string_view key, const NumberRow& hold) {
                                const auto id = last_part_of<FilegroupId>(key);
                                if (last_hold_with(id, static_cast<uint32_t>(hold.value)) != 0) {
                                  return Status();
                                }
                                change.batch.erase(key_of(CheckpointTable::kKeptFilegroups, id));
                                return change.erase_filegroup(id);
                              }));
  TRY(change.apply());
  return {};
}

}  // namespace safius::lhashd
