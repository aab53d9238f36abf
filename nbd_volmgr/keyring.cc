#include "nbd_volmgr/keyring.h"

#include <algorithm>

#include "common/crypto/cipher.h"
#include "common/statements/filegroup_key.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"

namespace safius {
namespace {

lhash::FilegroupKind wire_kind(FilegroupKind kind) {
  return kind == FilegroupKind::kVolume ? lhash::VOLUME : lhash::SHARE;
}

Filegroup describe(const lhash::Filegroup& in) {
  return {.id = FilegroupId{in.id()},
          .name = printable(in.name()),
          .kind = in.kind() == lhash::VOLUME ? FilegroupKind::kVolume : FilegroupKind::kShare,
          .top = InodeNumber{in.top_inode()},
          .access = static_cast<Access>(in.access()),
          .holder = printable(in.holder()),
          .held_exclusively = in.held_exclusively()};
}

Result<FilegroupKeys> open_keys(const Credentials& self, const lhash::Filegroup& in) {
  KeyEpoch epoch{self.site, InodeNumber{in.top_inode()}, in.key_epoch()};
  ASSIGN(const SymmetricKey current,
         self.identity.unwrap_key(bytes_of(epoch.context()), bytes_of(in.wrapped_key())));
  if (epoch.commitment(current).str() != in.key_commitment() ||
      in.key_epoch() != static_cast<uint32_t>(in.earlier_keys_size()) + 1) {
    return fail(Errc::kCorrupt, "it is not the key that the other members have");
  }
  FilegroupKeys keys(in.key_epoch());
  keys.back() = current;
  for (; epoch.epoch > 1; --epoch.epoch) {
    ASSIGN(const std::string opened,
           open_box(keys[epoch.epoch - 1], bytes_of(epoch.context(Kind::kKeyEpoch)),
                    bytes_of(in.earlier_keys(static_cast<int>(epoch.epoch) - 2))));
    const auto earlier = SymmetricKey::parse(opened);
    if (!earlier) return fail(Errc::kCorrupt, "an earlier epoch's key is malformed");
    keys[epoch.epoch - 2] = *earlier;
  }
  return keys;
}

}  // namespace

Result<Filegroup> Keyring::find(const std::string& name) {
  TRY(check_name("share or volume", name));
  lhash::GetFilegroupCall call;
  call.set_name(name);
  lhash::Filegroup reply;
  TRY(lhashd_.call(lhash::GET_FILEGROUP, call, reply));
  return describe(reply);
}

Result<std::vector<Filegroup>> Keyring::list(FilegroupKind kind) {
  std::vector<Filegroup> all;
  lhash::ListFilegroupsCall call;
  call.set_kind(wire_kind(kind));
  while (true) {
    lhash::ListFilegroupsReply reply;
    TRY(lhashd_.call(lhash::LIST_FILEGROUPS, call, reply));
    for (const lhash::Filegroup& filegroup : reply.filegroups()) all.push_back(describe(filegroup));
    if (!reply.more() || reply.filegroups().empty()) return all;
    call.set_after_name(reply.filegroups().rbegin()->name());
  }
}

Result<Filegroup> Keyring::create(const std::string& name, FilegroupKind kind, InodeNumber top) {
  const auto key = random_.make<SymmetricKey>();
  const KeyEpoch epoch{self_.site, top, 1};
  lhash::CreateFilegroupCall call;
  call.set_name(name);
  call.set_kind(wire_kind(kind));
  call.set_top_inode(raw(top));
  call.set_key_commitment(epoch.commitment(key).str());
  ASSIGN(*call.mutable_wrapped_key(),
         wrap_key(self_.identity.wrapping_key(), bytes_of(epoch.context()), key, random_));
  lhash::Filegroup reply;
  TRY(lhashd_.call(lhash::CREATE_FILEGROUP, call, reply));
  return describe(reply);
}

Result<std::shared_ptr<const FilegroupKeys>> Keyring::keys_of(FilegroupId filegroup) {
  if (auto keys = cached_keys_of(filegroup)) return keys;
  lhash::GetFilegroupCall call;
  call.set_id(raw(filegroup));
  lhash::Filegroup reply;
  TRY(lhashd_.call(lhash::GET_FILEGROUP, call, reply));
  auto keys = open_keys(self_, reply);
  if (!keys)
    return fail(keys.error(), fmt::format("cannot open the key of {}", quote(reply.name())));
  const std::lock_guard lock(mutex_);
  return keys_[filegroup] = std::make_shared<const FilegroupKeys>(std::move(*keys));
}

std::shared_ptr<const FilegroupKeys> Keyring::cached_keys_of(FilegroupId filegroup) {
  const std::lock_guard lock(mutex_);
  const auto found = keys_.find(filegroup);
  return found == keys_.end() ? nullptr : found->second;
}

}  // namespace safius
