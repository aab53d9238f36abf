#include "lhashd/incidents.h"

#include "lhashd/roster.h"

namespace safius::lhashd {
namespace {

constexpr size_t kIncidentsPerRing = 4096;
constexpr size_t kIncidentsPerUser = 256;  // in one ring, so that nobody pushes out all the others
constexpr Duration kPauseBetweenWrites = std::chrono::seconds(1);

// An incident is worth keeping even if its key cannot be looked up.
void name_the_party(Journal& journal, IncidentRow& incident) {
  const auto key = read_row<KeyRow>(journal, key_of(Table::kKeys, incident.key));
  if (!key) return;
  incident.user = key->user;
  if (key->kind == PartyKind::kUser) {
    incident.user_name = key->name;
    return;
  }
  incident.host = key->name;
  if (key->role != Role::kDelegate) return;
  if (const auto user = read_user(journal, key->user)) incident.user_name = user->name;
}

std::string log_line(uint64_t number, const IncidentRow& row) {
  std::string line = fmt::format("incident {}: key {}", number, row.key.hex());
  if (!row.user_name.empty()) line += " of " + row.user_name;
  if (!row.host.empty()) line += " on " + row.host;
  return line + ": " + row.what;
}

}  // namespace

Incidents::~Incidents() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  changed_.notify_all();
  flush(lock);
  lock.unlock();
  if (thread_.joinable()) thread_.join();
}

Status Incidents::start() {
  const std::string table = key_of(Table::kIncidents);
  TRY(journal_.scan(table, table,
                    [&](std::string_view key, std::string_view value) -> Result<bool> {
                      ASSIGN(IncidentRow row, decode_row<IncidentRow>(key, value));
                      last_number_ = last_written_ = last_part_of<uint64_t>(key);
                      insert(last_number_, std::move(row));
                      return true;
                    }));
  thread_ = std::thread([this] { run(); });
  return {};
}

void Incidents::record(const PublicKey& key, Gravity gravity, std::string what) {
  const uint64_t now = now_seconds(clock_);
  const std::lock_guard lock(mutex_);
  if (unwritten_.empty()) changed_.notify_all();
  const auto known = numbers_.find({key, what});
  if (known != numbers_.end() && rows_.at(known->second).gravity >= gravity) {
    IncidentRow& row = rows_.at(known->second);
    row.seconds = now;
    ++row.repeats;
    unwritten_.insert(known->second);
    return;
  }
  IncidentRow row{.gravity = gravity, .seconds = now, .key = key, .what = std::move(what)};
  if (known != numbers_.end()) {
    row.repeats = rows_.at(known->second).repeats + 1;
    evict(known->second);
  }
  name_the_party(journal_, row);
  log_.write(log_line(++last_number_, row));
  unwritten_.insert(last_number_);
  insert(last_number_, std::move(row));
}

std::vector<std::pair<uint64_t, IncidentRow>> Incidents::list(UserId viewer, uint64_t before,
                                                              size_t most) {
  std::vector<std::pair<uint64_t, IncidentRow>> found;
  std::unique_lock lock(mutex_);
  auto entry = before == 0 ? rows_.end() : rows_.lower_bound(before);
  while (entry != rows_.begin() && found.size() < most) {
    const IncidentRow& row = (--entry)->second;
    if (viewer == kAdministrator || (row.user == viewer && !row.user_name.empty())) {
      found.emplace_back(*entry);
    }
  }
  flush(lock);
  return found;
}

void Incidents::insert(uint64_t number, IncidentRow row) {
  std::set<uint64_t>& own = by_user_[{row.gravity, row.user}];
  std::set<uint64_t>& ring = rings_[row.gravity];
  if (own.size() >= kIncidentsPerUser) evict(*own.begin());
  if (ring.size() >= kIncidentsPerRing) evict(*ring.begin());
  own.insert(number);
  ring.insert(number);
  numbers_[{row.key, row.what}] = number;
  rows_[number] = std::move(row);
}

void Incidents::evict(uint64_t number) {
  const IncidentRow row = std::move(rows_.extract(number).mapped());
  by_user_[{row.gravity, row.user}].erase(number);
  rings_[row.gravity].erase(number);
  numbers_.erase({row.key, row.what});
  if (number <= last_written_) {
    unwritten_.insert(number);
  } else {
    unwritten_.erase(number);
  }
}

// One write at a time, so that a row never goes back to an older value.
void Incidents::flush(std::unique_lock<std::mutex>& lock) {
  changed_.wait(lock, [this] { return !flushing_; });
  if (unwritten_.empty()) return;
  Batch batch;
  for (const uint64_t number : std::exchange(unwritten_, {})) {
    if (const auto row = rows_.find(number); row != rows_.end()) {
      batch.put(key_of(Table::kIncidents, number), encode_row(row->second));
    } else {
      batch.erase(key_of(Table::kIncidents, number));
    }
  }
  last_written_ = last_number_;
  flushing_ = true;
  lock.unlock();
  // The journal reports its own failure, and the log has the incidents.
  (void)journal_.write(batch);
  lock.lock();
  flushing_ = false;
  changed_.notify_all();
}

void Incidents::run() {
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    changed_.wait(lock, [this] { return stopping_ || !unwritten_.empty(); });
    flush(lock);
    const Instant resume = clock_.now() + kPauseBetweenWrites;
    while (!stopping_ && clock_.now() < resume) clock_.wait_until(changed_, lock, resume);
  }
}

}  // namespace safius::lhashd
