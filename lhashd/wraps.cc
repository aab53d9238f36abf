#include "lhashd/wraps.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMaxKeyBoxBytes = 256;

Failure stale_recipients() {
  return fail(Errc::kStale,
              "the wrapped keys are not for exactly the current recipients; list them again");
}

}  // namespace

Status check_key_box(std::string_view bytes) {
  if (!bytes.empty() && bytes.size() <= kMaxKeyBoxBytes) return {};
  return fail(Errc::kInvalid, "a wrapped key has from 1 to {} bytes", kMaxKeyBoxBytes);
}

Status WrapSet::add(std::string_view recipient_key, std::string_view wrapped_key) {
  TRY(check_key_box(wrapped_key));
  const auto key = PublicKey::parse(recipient_key);
  if (key && wraps_.emplace(*key, wrapped_key).second) return {};
  return fail(Errc::kInvalid, "a recipient's key is malformed or listed twice");
}

Status WrapSet::check_recipients(Journal& journal, const std::vector<UserId>& users) const {
  size_t count = 0;
  for (const UserId id : users) {
    ASSIGN(const UserRow user, read_user(journal, id));
    for (const Recipient& recipient : user.recipients) {
      if (!wraps_.contains(recipient.key)) return stale_recipients();
    }
    count += user.recipients.size();
  }
  if (count != wraps_.size()) return stale_recipients();
  return {};
}

void WrapSet::put(Batch& batch, FilegroupId id, uint32_t key_epoch) const {
  for (const auto& [key, wrap] : wraps_) {
    batch.put(key_of(Table::kWraps, id, key), encode_row(WrapRow{key_epoch, std::string(wrap)}));
  }
}

Status WrapSet::put_epoch(Amendment& change, FilegroupId id, const FilegroupRow& row,
                          EpochRow epoch) const {
  ASSIGN(const UserRow owner, read_user(change.core.journal, row.owner));
  const Recipient* own = owner.find(Role::kOwn);
  if (own == nullptr || !wraps_.contains(own->key)) return stale_recipients();
  epoch.key_commitment = row.key_commitment;
  epoch.owner_key = own->key;
  epoch.owner_wrap = wraps_.at(own->key);
  change.batch.put(key_of(Table::kEpochs, id, row.key_epoch), encode_row(epoch));
  put(change.batch, id, row.key_epoch);
  return {};
}

// An epoch starts in one write, so only a wrap that is ahead of the row calls for another look.
Result<KeyedFilegroup> read_with_wrap(Journal& journal, FilegroupId id,
                                      const PublicKey& recipient) {
  const std::string key = key_of(Table::kWraps, id, recipient);
  ASSIGN(FilegroupRow row, read_filegroup(journal, id));
  while (true) {
    ASSIGN(auto wrap, find_row<WrapRow>(journal, key));
    if (!wrap) return KeyedFilegroup{std::move(row), std::nullopt};
    if (wrap->key_epoch == row.key_epoch) {
      return KeyedFilegroup{std::move(row), std::move(wrap->wrapped_key)};
    }
    const uint32_t seen = row.key_epoch;
    ASSIGN(row, read_filegroup(journal, id));
    if (row.key_epoch == seen) return damaged_row(key);
  }
}

}  // namespace safius::lhashd
