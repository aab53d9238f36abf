#include "storaged/index.h"

namespace safius::storaged {

Result<std::unique_ptr<Index>> Index::open(Disk& disk, const std::string& directory,
                                           const Database::Tuning& tuning) {
  TRY(disk.make_directories(directory));
  ASSIGN(auto database, Database::open(disk, directory, true, tuning));
  std::unique_ptr<Index> index(new Index(std::move(database)));
  TRY(index->load());
  return index;
}

Status Index::destroy(Disk& disk, const std::string& directory) {
  if (!disk.exists(directory)) return {};
  // Without this file, whatever a crash leaves of the rest is not taken for an index.
  if (const std::string current = directory + "/CURRENT"; disk.exists(current)) {
    TRY(disk.remove(current));
    TRY(disk.sync_directory(directory));
  }
  ASSIGN(const auto names, disk.list(directory));
  for (const std::string& name : names) TRY(disk.remove(fmt::format("{}/{}", directory, name)));
  return disk.sync_directory(directory);
}

Status Index::load() {
  ASSIGN(const auto summary, find<Summary>(key_of(Table::kSummary)));
  summary_ = summary.value_or(Summary());
  TRY(scan(key_of(Table::kKnownPacks), [&](std::string_view key, auto value) -> Status {
    ASSIGN(known_packs_[last_field_of<PackId>(key)], PackRow::decode(value));
    return {};
  }));
  return scan(key_of(Table::kPacks), [&](std::string_view key, std::string_view value) {
    live_bytes_[last_field_of<PackId>(key)] = ByteReader(value).get<uint64_t>();
    return Status();
  });
}

Failure Index::noted(const Error& error) {
  if (error.code == Errc::kCorrupt || error.code == Errc::kNotFound) damaged_ = true;
  return fail({error.code == Errc::kNotFound ? Errc::kCorrupt : error.code, error.message},
              "storaged's index");
}

Result<std::optional<std::string>> Index::get(const std::string& key) {
  if (stuck_) {
    if (const auto row = unwritten_.find(key); row != unwritten_.end()) return row->second;
  }
  auto value = database_->get(key);
  if (!value) return noted(value.error());
  return value;
}

Status Index::scan(const std::string& prefix, const Visitor& visit, const std::string& from,
                   uint64_t most) {
  Status visited;
  const Status scanned =
      database_->scan(prefix, std::max(prefix, from), [&](std::string_view key, auto value) {
        visited = visit(key, value);
        return visited.has_value() && --most > 0;
      });
  if (!scanned) return noted(scanned.error());
  return visited;
}

Result<uint64_t> Index::used_bytes(UserId user) {
  ASSIGN(const auto usage, get(key_of_fact(fact_key(Fact::kUsage, user))));
  return usage ? fact_value<Amount>(*usage).bytes : 0;
}

Summary Index::summary() const {
  const std::lock_guard lock(mutex_);
  return summary_;
}

LiveBytes Index::live_bytes() const {
  const std::lock_guard lock(mutex_);
  return live_bytes_;
}

KnownPacks Index::known_packs() const {
  const std::lock_guard lock(mutex_);
  return known_packs_;
}

std::optional<PackRow> Index::known_pack(PackId pack) const {
  const std::lock_guard lock(mutex_);
  const auto found = known_packs_.find(pack);
  if (found == known_packs_.end()) return std::nullopt;
  return found->second;
}

void Index::account(Changes& changes) {
  const std::lock_guard lock(mutex_);
  for (const auto& [pack, growth] : changes.live_growth) {
    const uint64_t live = live_bytes_[pack] += growth;
    std::optional<std::string> value;
    if (live == 0) {
      live_bytes_.erase(pack);
    } else {
      value = ByteWriter().put(live).take();
    }
    changes.rows.emplace_back(key_of(Table::kPacks, pack), std::move(value));
  }
  for (const auto& [pack, row] : changes.packs) {
    std::optional<std::string> value;
    if (row) {
      known_packs_[pack] = *row;
      value = row->encode();
    } else {
      known_packs_.erase(pack);
    }
    changes.rows.emplace_back(key_of(Table::kKnownPacks, pack), std::move(value));
  }
  changes.rows.emplace_back(key_of(Table::kSummary), changes.summary.encode());
  summary_ = std::move(changes.summary);
}

Status Index::write(Changes changes, Durability durability) {
  if (stuck_) return fail(Errc::kIo, "storaged's index is not writable; see its log");
  account(changes);
  WriteBatch batch;
  for (const auto& [key, value] : changes.rows) {
    if (value) {
      batch.put(key, *value);
    } else {
      batch.erase(key);
    }
  }
  const Status written = database_->write(batch, durability);
  if (written) return {};
  for (auto& [key, value] : changes.rows) unwritten_[key] = std::move(value);
  stuck_ = true;
  return noted(written.error());
}

}  // namespace safius::storaged
