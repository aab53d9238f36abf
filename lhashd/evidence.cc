#include "lhashd/evidence.h"

#include "common/limits.h"

namespace safius::lhashd {
namespace {

constexpr std::array kEvidenceTables = {Table::kSignedCommits, Table::kGrants,
                                        Table::kGrantSubjects};
constexpr size_t kRowsPerDrop = 16384;
constexpr uint64_t kBytesWorthCompacting = 256 * kKiB;

GrantRow row_of(const VerifiedReceipt& link) {
  const Signed& statement = link.receipt.grant;
  return {statement.digest(), link.grant.previous, link.stream, std::string(statement.bytes())};
}

// `sign` is 1 or -1.
void count_row(Evidence::Size& size, std::string_view key, size_t value_bytes, uint64_t sign) {
  size.grants += key.front() == raw(Table::kGrants) ? sign : 0;
  size.signatures += sign;
  size.bytes += sign * (key.size() + value_bytes);
}

MountId mount_in(std::string_view commit_key) {
  return ByteReader(commit_key.substr(1)).get<MountId>();
}

}  // namespace

// Erases rows of one table in writes of bounded size.
class Evidence::Dropper {
 public:
  Dropper(Evidence& evidence, Table table) : evidence_(evidence), table_(table) {}

  Result<bool> drop(std::string_view key, std::string_view value) {
    batch_.erase(std::string(key));
    count_row(change_, key, value.size(), -uint64_t{1});
    bytes_ += value.size();
    if (batch_.edits.size() == kRowsPerDrop) TRY(write());
    return true;
  }

  Status finish() {
    if (!batch_.edits.empty()) TRY(write());
    if (bytes_ >= kBytesWorthCompacting) evidence_.journal_.compact(key_of(table_));
    return {};
  }

 private:
  Status write() {
    TRY(evidence_.journal_.write(std::exchange(batch_, {})));
    const std::lock_guard lock(evidence_.mutex_);
    evidence_.size_.grants += change_.grants;
    evidence_.size_.signatures += change_.signatures;
    evidence_.size_.bytes += std::exchange(change_, {}).bytes;
    return {};
  }

  Evidence& evidence_;
  const Table table_;
  Batch batch_;
  Size change_;
  uint64_t bytes_ = 0;
};

Status Evidence::load() {
  ASSIGN(const auto sealed, find_row<NumberRow>(journal_, key_of(Table::kSealed)));
  sealed_ = sealed ? sealed->value : 0;
  for (const Table table : kEvidenceTables) {
    TRY(scan_rows(journal_, key_of(table),
                  [&](std::string_view key, std::string_view value) -> Result<bool> {
                    count_row(size_, key, value.size(), 1);
                    if (table != Table::kGrants) return true;
                    ASSIGN(GrantRow row, decode_row<GrantRow>(key, value));
                    latest_ = {last_part_of<uint64_t>(key), std::move(row.grant)};
                    return true;
                  }));
  }
  return {};
}

void Evidence::set_witness(Witness witness) {
  const std::lock_guard lock(witness_mutex_);
  witness_ = std::move(witness);
}

void Evidence::report(const std::optional<Contradiction>& found) {
  if (!found) return;
  const std::lock_guard lock(witness_mutex_);
  if (witness_) witness_(*found);
}

Status Evidence::keep(std::span<const VerifiedReceipt> receipts, Batch& batch, uint64_t delivered) {
  Size added;
  for (const Batch::Edit& edit : batch.edits) {
    if (edit.value && edit.key.front() == raw(Table::kSignedCommits)) {
      count_row(added, edit.key, edit.value->size(), 1);
    }
  }
  std::vector<std::multimap<uint64_t, GrantRow>::iterator> reserved;
  std::optional<Contradiction> found;
  const auto reserve = [&](const VerifiedReceipt& link) -> Status {
    const uint64_t sequence = link.grant.sequence;
    const std::lock_guard lock(mutex_);
    ASSIGN(const bool fresh, is_new(link.grant, link.receipt.grant, delivered, found));
    // One that another thread is writing is written again, so that it is durable when this returns.
    if (!fresh && !being_written_.contains(sequence)) return {};
    reserved.push_back(being_written_.emplace(sequence, row_of(link)));
    const auto put = [&](Table table, std::string value) {
      if (fresh) count_row(added, key_of(table, sequence), value.size(), 1);
      batch.put(key_of(table, sequence), std::move(value));
    };
    put(Table::kGrants, encode_row(reserved.back()->second));
    put(Table::kGrantSubjects, std::string(link.receipt.subject.bytes()));
    return {};
  };
  Status status;
  for (auto link = receipts.begin(); status && link != receipts.end(); ++link)
    status = reserve(*link);
  if (status && !batch.edits.empty()) status = journal_.write(batch);
  report(found);

  const std::lock_guard lock(mutex_);
  for (const auto& row : reserved) {
    if (status && row->first > latest_.sequence) latest_ = {row->first, row->second.grant};
    being_written_.erase(row);
  }
  if (status) {
    size_ = {size_.grants + added.grants, size_.signatures + added.signatures,
             size_.bytes + added.bytes};
  }
  return status;
}

Status Evidence::check(const Grant& grant, const Signed& statement) {
  std::optional<Contradiction> found;
  std::unique_lock lock(mutex_);
  const Result<bool> fresh = is_new(grant, statement, std::numeric_limits<uint64_t>::max(), found);
  lock.unlock();
  report(found);
  TRY(fresh);
  return {};
}

Result<std::optional<GrantRow>> Evidence::find(uint64_t sequence) {
  if (const auto found = being_written_.find(sequence); found != being_written_.end()) {
    return found->second;
  }
  if (sequence > latest_.sequence) return std::nullopt;
  return find_row<GrantRow>(journal_, key_of(Table::kGrants, sequence));
}

Result<bool> Evidence::is_new(const Grant& grant, const Signed& statement, uint64_t delivered,
                              std::optional<Contradiction>& found) {
  const uint64_t sequence = grant.sequence;
  const std::string_view offered = statement.bytes();
  const auto contradiction = [&](std::string_view first, std::string_view second) {
    found = {std::string(first), std::string(second)};
    return fail(Errc::kRolledBack,
                "storaged was rolled back or forked: its grant {} contradicts what lhashd holds; "
                "put the latest copy of the store back, or run `safius-admin accept-loss`",
                sequence);
  };
  ASSIGN(const auto same, find(sequence));
  if (same && same->digest == statement.digest()) return false;
  if (same) return contradiction(same->grant, offered);
  ASSIGN(const auto before, find(sequence - 1));
  if (before && before->digest != grant.previous) return contradiction(before->grant, offered);
  ASSIGN(const auto after, find(sequence + 1));
  if (after && after->previous != statement.digest()) return contradiction(offered, after->grant);
  if (sequence <= sealed_ && sequence > delivered) return contradiction(offered, "");
  return sequence > sealed_;
}

Result<std::optional<Receipt>> Evidence::receipt(uint64_t sequence) {
  ASSIGN(const auto row, find_row<GrantRow>(journal_, key_of(Table::kGrants, sequence)));
  ASSIGN(const auto subject_bytes, journal_.get(key_of(Table::kGrantSubjects, sequence)));
  if (!row || !subject_bytes) return std::nullopt;
  ASSIGN(Signed subject, Signed::parse(*subject_bytes));
  ASSIGN(Signed grant, Signed::parse(row->grant));
  return Receipt{std::move(subject), std::move(grant)};
}

Result<uint64_t> Evidence::next_held(uint64_t sequence) {
  uint64_t next = std::numeric_limits<uint64_t>::max();
  TRY(journal_.scan(key_of(Table::kGrants), key_of(Table::kGrants, sequence + 1),
                    [&](std::string_view key, std::string_view) {
                      next = last_part_of<uint64_t>(key);
                      return false;
                    }));
  return next;
}

Evidence::Latest Evidence::latest() {
  const std::lock_guard lock(mutex_);
  return latest_;
}

uint64_t Evidence::sealed() {
  const std::lock_guard lock(mutex_);
  return sealed_;
}

Evidence::Size Evidence::size() {
  const std::lock_guard lock(mutex_);
  return size_;
}

Status Evidence::drop_links(uint64_t sealed, const std::map<Nonce, uint64_t>& delivered) {
  if (sealed > this->sealed()) {
    Batch batch;
    batch.put(key_of(Table::kSealed), encode_row(NumberRow{sealed}));
    TRY(journal_.write(batch));
    const std::lock_guard lock(mutex_);
    sealed_ = sealed;
  }
  Dropper subjects(*this, Table::kGrantSubjects);
  TRY(scan_rows(journal_, key_of(Table::kGrantSubjects),
                [&](std::string_view key, std::string_view value) {
                  return last_part_of<uint64_t>(key) <= sealed ? subjects.drop(key, value) : false;
                }));
  TRY(subjects.finish());

  Dropper grants(*this, Table::kGrants);
  std::map<Nonce, size_t> awaited;
  TRY(scan_rows(journal_, key_of(Table::kGrants),
                [&](std::string_view key, std::string_view value) -> Result<bool> {
                  const auto sequence = last_part_of<uint64_t>(key);
                  if (sequence >= sealed) return false;
                  ASSIGN(const GrantRow row, decode_row<GrantRow>(key, value));
                  const auto mount = delivered.find(row.stream);
                  const bool stays = mount != delivered.end() && sequence > mount->second &&
                                     ++awaited[row.stream] <= kMaxAwaitedGrants;
                  return stays ? true : grants.drop(key, value);
                }));
  return grants.finish();
}

Result<std::map<MountId, uint64_t>> Evidence::last_commits() {
  std::map<MountId, uint64_t> last;
  TRY(scan_rows(journal_, key_of(Table::kSignedCommits),
                [&](std::string_view key, std::string_view) {
                  last[mount_in(key)] = last_part_of<uint64_t>(key);
                  return true;
                }));
  return last;
}

Status Evidence::drop_commits(const std::map<MountId, uint64_t>& through) {
  Dropper commits(*this, Table::kSignedCommits);
  TRY(scan_rows(
      journal_, key_of(Table::kSignedCommits), [&](std::string_view key, std::string_view value) {
        const auto last = through.find(mount_in(key));
        const bool is_pruned = last != through.end() && last_part_of<uint64_t>(key) <= last->second;
        return is_pruned ? commits.drop(key, value) : true;
      }));
  return commits.finish();
}

}  // namespace safius::lhashd
