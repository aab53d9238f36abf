#include "nbd_volmgr/keyring.h"

#include <algorithm>

#include "common/crypto/cipher.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/filegroup_calls.h"
#include "nbd_volmgr/people/key_sharing.h"

namespace safius {
namespace {

Failure read_only_member(const Filegroup& filegroup) {
  return fail(Errc::kDenied, "this user may only read {}; ask its owner for write access",
              quote(filegroup.name));
}

// Adds the epochs that `keys` lacks, up to that of `page`. Each key opens the one before it.
Result<FilegroupKeys> extend_keys(FilegroupKeys keys, const Credentials& self, LhashLine& lhashd,
                                  lhash::Filegroup page) {
  KeyEpoch epoch{self.site, InodeNumber{page.top_inode()}, page.key_epoch()};
  ASSIGN(const SymmetricKey current,
         open_wrap(self.identity, epoch, page.key_commitment(), page.wrapped_key()));
  FilegroupKeys newest_first{current};
  lhash::GetFilegroupCall call;
  call.set_id(page.id());
  call.set_known_epoch(static_cast<uint32_t>(keys.size()));
  for (int next = 0; epoch.epoch > keys.size() + 1; --epoch.epoch) {
    if (next == page.earlier_keys_size()) {
      call.set_below_epoch(epoch.epoch);
      page.Clear();
      TRY(lhashd.call(lhash::GET_FILEGROUP, call, page));
      if (page.earlier_keys().empty()) return fail(Errc::kCorrupt, "earlier epochs are missing");
      next = 0;
    }
    const auto opened = open_box(newest_first.back(), bytes_of(epoch.context(Kind::kKeyEpoch)),
                                 bytes_of(page.earlier_keys(next++)));
    const auto earlier = opened ? SymmetricKey::parse(*opened) : std::nullopt;
    if (!earlier) return fail(Errc::kCorrupt, "the key of epoch {} is malformed", epoch.epoch - 1);
    newest_first.push_back(*earlier);
  }
  keys.insert(keys.end(), newest_first.rbegin(), newest_first.rend());
  return keys;
}

}  // namespace

Result<Filegroup> Keyring::create(const std::string& name, FilegroupKind kind, InodeNumber top,
                                  FilegroupId source) {
  const auto key = random_.make<SymmetricKey>();
  const KeyEpoch epoch{self_.site, top, 1};
  lhash::CreateFilegroupCall call;
  call.set_name(name);
  call.set_kind(static_cast<lhash::FilegroupKind>(kind));
  call.set_top_inode(raw(top));
  call.set_source(raw(source));
  call.set_key_commitment(epoch.commitment(key).str());
  ASSIGN(*call.mutable_wrapped_key(),
         wrap_key(self_.identity.wrapping_key(), bytes_of(epoch.context()), key, random_));

  lhash::Filegroup reply;
  const auto attempt = [&]() -> Status {
    Status created = lhashd_.call(lhash::CREATE_FILEGROUP, call, reply);
    if (created || created.error().code != Errc::kStale) return created;
    // The user has other recipients than the call names.
    people::WhoAmIReply caller;
    TRY(lhashd_.call(people::WHO_AM_I, lhash::Empty(), caller));
    call.clear_other_recipient_keys();
    call.clear_other_wrapped_keys();
    for (const people::Recipient& recipient : caller.party().recipients()) {
      if (recipient.key() == self_.identity.public_key().str()) continue;
      call.add_other_recipient_keys(recipient.key());
      ASSIGN(*call.add_other_wrapped_keys(), wrap_for(recipient, epoch, key, random_));
    }
    return created;
  };
  TRY(retry_while_stale(attempt));
  return filegroup_from_wire(reply);
}

Status Keyring::finish_move(FilegroupId filegroup) {
  lhash::FinishMoveCall call;
  call.set_filegroup(raw(filegroup));
  lhash::Empty reply;
  TRY(lhashd_.call(lhash::FINISH_MOVE, call, reply));
  TRY(fetch(filegroup));
  return {};
}

Keyring::Known Keyring::cached(FilegroupId filegroup) {
  const std::lock_guard lock(mutex_);
  const auto found = known_.find(filegroup);
  return found == known_.end() ? Known() : found->second;
}

bool Keyring::is_checked(const Known& known) const {
  return known.attachment == lhashd_.attachments();
}

Result<Keyring::Known> Keyring::fetch(FilegroupId filegroup) {
  Known known = cached(filegroup);
  // Read before the call, so that an answer from an earlier connection never counts as checked.
  known.attachment = lhashd_.attachments();
  const size_t epochs = known.keys ? known.keys->size() : 0;
  lhash::GetFilegroupCall call;
  call.set_id(raw(filegroup));
  call.set_known_epoch(static_cast<uint32_t>(epochs));
  ASSIGN(const Frame frame, lhashd_.exchange(lhash::GET_FILEGROUP, call));

  lhash::Filegroup reply;
  if (const Status answered = frame.parse(reply); !answered) {
    const Errc code = answered.error().code;
    if (code != Errc::kDenied && code != Errc::kNotFound) return Failure(answered.error());
    known.refusal = Error{Errc::kDenied, answered.error().message};
    known.filegroup.access = Access::kNone;
    remember(filegroup, known);
    return known;
  }
  if (reply.key_epoch() < std::max<size_t>(epochs, 1)) {
    return fail(Errc::kRolledBack, "lhashd has been rolled back: it lacks key epoch {} of {}",
                epochs, quote(reply.name()));
  }
  known.refusal.reset();
  known.filegroup = filegroup_from_wire(reply);
  known.has_epoch_ended = reply.has_epoch_ended();
  if (reply.key_epoch() > epochs) {
    auto keys = extend_keys(known.keys ? *known.keys : FilegroupKeys(), self_, lhashd_, reply);
    if (keys) {
      known.keys = std::make_shared<const FilegroupKeys>(std::move(*keys));
    } else if (keys.error().code == Errc::kCorrupt) {
      known.refusal = fail(keys.error(), "cannot open the key of " + quote(reply.name())).value();
    } else {
      return Failure(keys.error());
    }
  }
  remember(filegroup, known);
  return known;
}

// Threads may finish their fetches in any order, and the keys must never go back.
void Keyring::remember(FilegroupId filegroup, const Known& known) {
  const auto epochs = [](const Known& each) { return each.keys ? each.keys->size() : 0; };
  const std::lock_guard lock(mutex_);
  Known& kept = known_[filegroup];
  if (epochs(known) > epochs(kept) ||
      (epochs(known) == epochs(kept) && known.attachment >= kept.attachment)) {
    kept = known;
  }
}

Result<Filegroup> Keyring::describe(FilegroupId filegroup) {
  Known known = cached(filegroup);
  if (is_checked(known) && !known.refusal) return std::move(known.filegroup);
  return refresh(filegroup);
}

Result<Filegroup> Keyring::refresh(FilegroupId filegroup) {
  ASSIGN(Known known, fetch(filegroup));
  if (known.refusal) return Failure(*known.refusal);
  return std::move(known.filegroup);
}

Status Keyring::check_writable(FilegroupId filegroup) {
  if (const Known known = cached(filegroup); is_checked(known) && known.is_writable()) return {};
  ASSIGN(const Filegroup now, refresh(filegroup));
  return now.access >= Access::kWrite ? Status() : read_only_member(now);
}

Result<std::set<FilegroupId>> Keyring::find_unwritable(const std::set<FilegroupId>& filegroups) {
  std::set<FilegroupId> unwritable;
  for (const FilegroupId filegroup : filegroups) {
    ASSIGN(const Known known, fetch(filegroup));
    if (known.filegroup.access < Access::kWrite) unwritable.insert(filegroup);
  }
  return unwritable;
}

Result<std::shared_ptr<const FilegroupKeys>> Keyring::keys_of(FilegroupId filegroup,
                                                              uint32_t epoch) {
  if (auto keys = cached_keys_of(filegroup); keys && keys->size() >= epoch) return keys;
  ASSIGN(Known known, fetch(filegroup));
  if (known.refusal) return Failure(*known.refusal);
  return std::move(known.keys);
}

std::shared_ptr<const FilegroupKeys> Keyring::cached_keys_of(FilegroupId filegroup) {
  const std::lock_guard lock(mutex_);
  const auto found = known_.find(filegroup);
  return found == known_.end() ? nullptr : found->second.keys;
}

Result<Status> Keyring::prepare_to_seal(FilegroupId filegroup) {
  // A barrier does not wait for a mount whose lease has lapsed.
  const bool has_lease = clock_.now() < lhashd_.lease_end();
  Known known = cached(filegroup);
  if (!has_lease || !is_checked(known) || !known.is_writable() || known.has_epoch_ended) {
    ASSIGN(known, fetch(filegroup));
  }
  while (known.is_writable() && known.has_epoch_ended) {
    const Status started = KeySharing{lhashd_, self_, random_}.start_epoch_if_due(filegroup);
    const uint32_t ended = known.filegroup.key_epoch;
    ASSIGN(known, fetch(filegroup));
    if (known.is_writable() && known.filegroup.key_epoch == ended) TRY(started);
  }
  Status verdict;
  if (!known.is_writable()) {
    verdict = known.refusal ? Failure(*known.refusal) : read_only_member(known.filegroup);
  }
  return Result<Status>(tl::in_place, std::move(verdict));
}

}  // namespace safius
