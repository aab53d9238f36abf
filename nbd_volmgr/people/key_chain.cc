#include "nbd_volmgr/people/key_chain.h"

#include <algorithm>
#include <map>

#include "common/crypto/cipher.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/key_sharing.h"

namespace safius {
namespace {

constexpr int kBoxesPerMend = 256;

using EpochRows = std::map<uint32_t, people::ListEpochsReply::Epoch>;

struct EarlierKey {
  uint32_t epoch = 0;
  SymmetricKey key;
};

KeyEpoch epoch_in(const Credentials& self, const lhash::Filegroup& filegroup, uint32_t number) {
  return {self.site, InodeNumber{filegroup.top_inode()}, number};
}

std::optional<EarlierKey> open_earlier_key(const KeyEpoch& epoch, const SymmetricKey& key,
                                           std::string_view box) {
  const auto opened = open_box(key, bytes_of(epoch.context(Kind::kKeyEpoch)), bytes_of(box));
  if (!opened) return std::nullopt;
  ByteReader reader(*opened);
  EarlierKey earlier{epoch.epoch - 1, reader.get<SymmetricKey>()};
  if (reader.remaining() > 0) earlier.epoch = reader.get<uint32_t>();
  if (!reader.finished() || earlier.epoch >= epoch.epoch) return std::nullopt;
  return earlier;
}

Result<EpochRows> list_epochs(LhashLine& lhashd, const lhash::Filegroup& filegroup,
                              uint32_t after) {
  EpochRows rows;
  people::ListEpochsCall call;
  call.set_filegroup(filegroup.id());
  while (after < filegroup.key_epoch()) {
    call.set_after_epoch(after);
    people::ListEpochsReply reply;
    TRY(lhashd.call(people::LIST_EPOCHS, call, reply));
    if (reply.epochs().empty()) return fail(Errc::kCorrupt, "lhashd lacks key epoch {}", after + 1);
    for (auto& row : *reply.mutable_epochs()) {
      if (after < filegroup.key_epoch()) rows[++after] = std::move(row);
    }
  }
  return rows;
}

void open_current_key(const Credentials& self, const lhash::Filegroup& filegroup,
                      FilegroupKeys& keys) {
  keys.resize(filegroup.key_epoch());
  if (keys.empty() || keys.back()) return;
  const auto key = open_wrap(self.identity, epoch_in(self, filegroup, filegroup.key_epoch()),
                             filegroup.key_commitment(), filegroup.wrapped_key());
  if (key) keys.back() = *key;
}

void follow_chain(const Credentials& self, const lhash::Filegroup& filegroup, const EpochRows& rows,
                  FilegroupKeys& keys) {
  for (auto entry = rows.rbegin(); entry != rows.rend(); ++entry) {
    const auto& [number, row] = *entry;
    const KeyEpoch epoch = epoch_in(self, filegroup, number);
    std::optional<SymmetricKey>& key = keys[number - 1];
    if (!key && !row.owner_wrap().empty()) {
      const auto kept = open_wrap(self.identity, epoch, row.key_commitment(), row.owner_wrap());
      if (kept) key = *kept;
    }
    if (!key) continue;
    const auto earlier = open_earlier_key(epoch, *key, row.earlier_key());
    if (!earlier || !rows.contains(earlier->epoch)) continue;
    const Digest commitment = epoch_in(self, filegroup, earlier->epoch).commitment(earlier->key);
    if (commitment.str() == rows.at(earlier->epoch).key_commitment()) {
      keys[earlier->epoch - 1] = earlier->key;
    }
  }
  while (!keys.empty() && !keys.back()) keys.pop_back();
}

}  // namespace

std::string seal_earlier_key(const KeyEpoch& epoch, const SymmetricKey& key,
                             std::span<const std::optional<SymmetricKey>> earlier, Random& random) {
  ByteWriter plaintext;
  if (!earlier.empty()) plaintext.put(*earlier.back());
  if (earlier.size() + 1 != epoch.epoch) plaintext.put(static_cast<uint32_t>(earlier.size()));
  return seal_box(key, bytes_of(epoch.context(Kind::kKeyEpoch)), bytes_of(plaintext.take()),
                  random);
}

Result<FilegroupKeys> extend_keys(LhashLine& lhashd, const Credentials& self,
                                  const lhash::Filegroup& filegroup, FilegroupKeys keys) {
  open_current_key(self, filegroup, keys);
  const auto before_gap = std::find(keys.begin(), keys.end(), std::nullopt) - keys.begin();
  ASSIGN(const EpochRows rows, list_epochs(lhashd, filegroup, static_cast<uint32_t>(before_gap)));
  follow_chain(self, filegroup, rows, keys);
  return keys;
}

Result<FilegroupKeys> mend_key_chain(LhashLine& lhashd, const Credentials& self,
                                     const lhash::Filegroup& filegroup, Random& random) {
  FilegroupKeys keys;
  open_current_key(self, filegroup, keys);
  ASSIGN(const EpochRows rows, list_epochs(lhashd, filegroup, 0));
  follow_chain(self, filegroup, rows, keys);

  people::MendEpochsCall call;
  call.set_filegroup(filegroup.id());
  uint32_t last = 0;  // the latest epoch so far that has a key
  for (uint32_t number = 1; number <= keys.size(); ++number) {
    const std::optional<SymmetricKey>& key = keys[number - 1];
    if (!key) continue;
    const KeyEpoch epoch = epoch_in(self, filegroup, number);
    const auto held = open_earlier_key(epoch, *key, rows.at(number).earlier_key());
    if (last != 0 && (!held || held->epoch != last || held->key != keys[last - 1])) {
      people::MendEpochsCall::Box& box = *call.add_boxes();
      box.set_key_epoch(number);
      box.set_earlier_key(seal_earlier_key(epoch, *key, std::span(keys).first(last), random));
    }
    last = number;
    if (call.boxes_size() == kBoxesPerMend || (number == keys.size() && call.boxes_size() > 0)) {
      lhash::Empty reply;
      TRY(lhashd.call(people::MEND_EPOCHS, call, reply));
      call.clear_boxes();
    }
  }
  return keys;
}

}  // namespace safius
