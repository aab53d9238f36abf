#include "nbd_volmgr/people/key_sharing.h"

#include "common/crypto/cipher.h"
#include "common/log.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/key_chain.h"

namespace safius {
namespace {

// Each new try means that somebody else's change got in first.
constexpr int kMostStaleTries = 32;

using Recipients = google::protobuf::RepeatedPtrField<people::Recipient>;
using Wraps = google::protobuf::RepeatedPtrField<people::Wrap>;

struct CurrentKey {
  KeyEpoch epoch;
  SymmetricKey key;
};

Result<lhash::Filegroup> get_without_earlier_keys(LhashLine& lhashd, FilegroupId filegroup) {
  lhash::GetFilegroupCall call;
  call.set_id(raw(filegroup));
  call.set_below_epoch(1);
  lhash::Filegroup reply;
  TRY(lhashd.call(lhash::GET_FILEGROUP, call, reply));
  return reply;
}

Result<CurrentKey> current_key_of(const Credentials& self, const lhash::Filegroup& filegroup) {
  const KeyEpoch epoch{self.site, InodeNumber{filegroup.top_inode()}, filegroup.key_epoch()};
  const auto key =
      open_wrap(self.identity, epoch, filegroup.key_commitment(), filegroup.wrapped_key());
  if (!key) return fail(key.error(), "cannot open the key of " + quote(filegroup.name()));
  return CurrentKey{epoch, *key};
}

// The last of them goes into the next epoch's box. Only the owner may skip the current key, which
// other members may have.
Result<FilegroupKeys> keys_to_hand_on(LhashLine& lhashd, const Credentials& self,
                                      const lhash::Filegroup& filegroup) {
  const Result<CurrentKey> current = current_key_of(self, filegroup);
  if (!current && filegroup.access() == raw(Access::kOwn))
    return extend_keys(lhashd, self, filegroup, {});
  TRY(current);
  FilegroupKeys keys(filegroup.key_epoch());
  keys.back() = current->key;
  return keys;
}

Status add_wraps(const Recipients& recipients, const CurrentKey& current, Random& random,
                 Wraps& wraps) {
  for (const people::Recipient& recipient : recipients) {
    people::Wrap& wrap = *wraps.Add();
    wrap.set_recipient_key(recipient.key());
    ASSIGN(*wrap.mutable_wrapped_key(), wrap_for(recipient, current.epoch, current.key, random));
  }
  return {};
}

Result<people::WrapList> wrap_for_members(LhashLine& lhashd, FilegroupId filegroup,
                                          const CurrentKey& current, Random& random) {
  people::WrapList list;
  people::ListMembersCall call;
  call.set_filegroup(raw(filegroup));
  while (true) {
    people::ListMembersReply reply;
    TRY(lhashd.call(people::LIST_MEMBERS, call, reply));
    for (const auto& member : reply.members()) {
      TRY(add_wraps(member.recipients(), current, random, *list.mutable_wraps()));
    }
    if (!reply.more() || reply.members().empty()) return list;
    call.set_after_user(reply.members().rbegin()->user());
  }
}

Result<people::Party> get_user_with_recipients(LhashLine& lhashd, const std::string& name) {
  people::ListPartiesCall call;
  call.set_kind(people::USER);
  call.set_name(name);
  people::ListPartiesReply reply;
  TRY(lhashd.call(people::LIST_PARTIES, call, reply));
  if (reply.parties().empty()) return fail(Errc::kNotFound, "there is no user {}", quote(name));
  return reply.parties(0);
}

}  // namespace

Result<SymmetricKey> open_wrap(const Identity& self, const KeyEpoch& epoch,
                               std::string_view commitment, std::string_view wrapped) {
  const auto key = self.unwrap_key(bytes_of(epoch.context()), bytes_of(wrapped));
  if (key && epoch.commitment(*key).str() == commitment) return *key;
  return fail(Errc::kCorrupt, "it is not the key that the other members have");
}

Result<std::string> wrap_for(const people::Recipient& recipient, const KeyEpoch& epoch,
                             const SymmetricKey& key, Random& random) {
  const auto wrapping_key = WrappingKey::parse(recipient.wrapping_key());
  if (!wrapping_key) return fail(Errc::kCorrupt, "lhashd gave a malformed wrapping key");
  return wrap_key(*wrapping_key, bytes_of(epoch.context()), key, random);
}

Status retry_while_stale(const std::function<Status()>& attempt) {
  for (int tries = 1;; ++tries) {
    Status status = attempt();
    if (status || status.error().code != Errc::kStale || tries == kMostStaleTries) return status;
  }
}

Status KeySharing::set_member(FilegroupId filegroup, const std::string& user, Access access) const {
  TRY(check_name("user", user));
  const auto attempt = [&]() -> Status {
    people::SetMemberCall call;
    call.set_filegroup(raw(filegroup));
    call.set_user(user);
    call.set_access(raw(access));
    if (access != Access::kNone) {
      ASSIGN(const lhash::Filegroup found, get_without_earlier_keys(lhashd, filegroup));
      ASSIGN(const CurrentKey current, current_key_of(self, found));
      ASSIGN(const people::Party party, get_user_with_recipients(lhashd, user));
      call.set_key_epoch(current.epoch.epoch);
      TRY(add_wraps(party.recipients(), current, random, *call.mutable_wraps()));
    }
    lhash::Empty reply;
    return lhashd.call(people::SET_MEMBER, call, reply);
  };
  TRY(retry_while_stale(attempt));
  if (access != Access::kNone) return {};

  people::WhoAmIReply caller;
  TRY(lhashd.call(people::WHO_AM_I, lhash::Empty(), caller));
  return caller.party().name() == user ? Status() : start_epoch_if_due(filegroup);
}

Status KeySharing::rotate(FilegroupId filegroup) const {
  people::EndEpochCall call;
  call.set_filegroup(raw(filegroup));
  lhash::Empty reply;
  TRY(lhashd.call(people::END_EPOCH, call, reply));
  TRY(start_epoch_if_due(filegroup));
  ASSIGN(const lhash::Filegroup found, get_without_earlier_keys(lhashd, filegroup));
  ASSIGN(const FilegroupKeys keys, mend_key_chain(lhashd, self, found, random));
  if (keys.size() == found.key_epoch()) return {};
  return fail(Errc::kCorrupt,
              "a writer started key epoch {} of {} with a key that does not open; lhashd's log "
              "says who. Remove that writer, and rotate again",
              found.key_epoch(), quote(found.name()));
}

Status KeySharing::start_epoch_if_due(FilegroupId filegroup) const {
  return retry_while_stale([&]() -> Status {
    ASSIGN(const lhash::Filegroup found, get_without_earlier_keys(lhashd, filegroup));
    if (!found.has_epoch_ended() || found.access() < raw(Access::kWrite)) return {};
    ASSIGN(const FilegroupKeys earlier, keys_to_hand_on(lhashd, self, found));
    const CurrentKey next{{self.site, InodeNumber{found.top_inode()}, found.key_epoch() + 1},
                          random.make<SymmetricKey>()};
    ASSIGN(const people::WrapList wraps, wrap_for_members(lhashd, filegroup, next, random));

    people::StartEpochCall call;
    call.set_filegroup(raw(filegroup));
    call.set_key_epoch(next.epoch.epoch);
    call.set_key_commitment(next.epoch.commitment(next.key).str());
    call.set_earlier_key(seal_earlier_key(next.epoch, next.key, earlier, random));
    lhash::Empty reply;
    return lhashd.call(people::START_EPOCH, call, reply, Payload::of(wraps.SerializeAsString()));
  });
}

// One pass is enough: `key` is a recipient already, so any epoch that starts meanwhile has its
// wrap.
Status KeySharing::share_all_with(const PublicKey& key, const WrappingKey& wrapping_key) const {
  people::ListUnwrappedCall call;
  call.set_recipient_key(key.str());
  while (true) {
    people::ListUnwrappedReply page;
    TRY(lhashd.call(people::LIST_UNWRAPPED, call, page));
    if (page.entries().empty()) return {};

    people::AddWrapsCall wraps;
    wraps.set_recipient_key(key.str());
    for (const auto& entry : page.entries()) {
      const KeyEpoch epoch{self.site, InodeNumber{entry.top_inode()}, entry.key_epoch()};
      const auto opened =
          open_wrap(self.identity, epoch, entry.key_commitment(), entry.wrapped_key());
      // Whoever adds us to a share chooses that wrap, and must not hold up the other shares. Nor
      // may it keep a key from being promoted, which takes a wrap for each: so junk is passed on.
      if (!opened) {
        log::warning("skipping the key of filegroup {}: {}", entry.filegroup(),
                     opened.error().message);
      }
      const SymmetricKey passed_on = opened ? *opened : random.make<SymmetricKey>();
      people::AddWrapsCall::Entry& added = *wraps.add_entries();
      added.set_filegroup(entry.filegroup());
      added.set_key_epoch(entry.key_epoch());
      ASSIGN(*added.mutable_wrapped_key(),
             wrap_key(wrapping_key, bytes_of(epoch.context()), passed_on, random));
    }
    lhash::Empty reply;
    TRY(lhashd.call(people::ADD_WRAPS, wraps, reply));
    if (!page.more()) return {};
    call.set_after_filegroup(page.entries().rbegin()->filegroup());
  }
}

}  // namespace safius
