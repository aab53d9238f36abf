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

Failure unopenable_key(const Filegroup& filegroup, uint32_t epoch) {
  return fail(Errc::kCorrupt,
              "cannot open the key of {} for epoch {}; ask its owner to run `safius share rotate`",
              quote(filegroup.name), epoch);
}

}  // namespace

bool Keyring::Known::has_key(uint32_t epoch) const {
  return keys && (epoch == 0 || (epoch <= keys->size() && (*keys)[epoch - 1]));
}

Status Keyring::Known::check_writable() const {
  if (is_writable()) return {};
  if (refusal) return Failure(*refusal);
  if (filegroup.access < Access::kWrite) return read_only_member(filegroup);
  return unopenable_key(filegroup, filegroup.key_epoch);
}

Result<Filegroup> Keyring::create(const std::string& name, FilegroupKind kind, InodeNumber top,
                                  Codec codec, FilegroupId source) {
  const auto key = random_.make<SymmetricKey>();
  const KeyEpoch epoch{self_.site, top, 1};
  lhash::CreateFilegroupCall call;
  call.set_name(name);
  call.set_kind(static_cast<lhash::FilegroupKind>(kind));
  call.set_top_inode(raw(top));
  call.set_source(raw(source));
  call.set_codec(static_cast<lhash::Codec>(codec));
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
  call.set_below_epoch(1);
  ASSIGN(const Frame frame, lhashd_.exchange(lhash::GET_FILEGROUP, call));

  lhash::Filegroup reply;
  const auto note_refusal = [&](const Error& error) -> Result<Known> {
    if (error.code != Errc::kDenied && error.code != Errc::kNotFound) return Failure(error);
    known.refusal = Error{Errc::kDenied, error.message};
    known.filegroup.access = Access::kNone;
    remember(filegroup, known);
    return known;
  };
  if (const Status answered = frame.parse(reply); !answered) return note_refusal(answered.error());
  if (reply.key_epoch() < std::max<size_t>(epochs, 1)) {
    return fail(Errc::kRolledBack, "lhashd has been rolled back: it lacks key epoch {} of {}",
                epochs, quote(reply.name()));
  }
  known.refusal.reset();
  known.filegroup = filegroup_from_wire(reply);
  known.has_epoch_ended = reply.has_epoch_ended();
  // The owner may have mended a gap since the last fetch.
  auto keys = extend_keys(lhashd_, self_, reply, known.keys ? *known.keys : FilegroupKeys());
  if (!keys) return note_refusal(keys.error());
  if (!keys->empty()) known.keys = std::make_shared<const FilegroupKeys>(std::move(*keys));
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
  ASSIGN(const Known now, fetch(filegroup));
  return now.check_writable();
}

Codec Keyring::codec_of(FilegroupId filegroup) {
  const uint64_t attachment = lhashd_.attachments();
  const std::lock_guard lock(mutex_);
  const auto found = known_.find(filegroup);
  const bool is_current = found != known_.end() && found->second.attachment == attachment;
  return is_current ? found->second.filegroup.codec : Codec::kNone;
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
  if (Known kept = cached(filegroup); kept.has_key(epoch)) return std::move(kept.keys);
  ASSIGN(Known known, fetch(filegroup));
  if (known.refusal) return Failure(*known.refusal);
  const uint32_t current = known.filegroup.key_epoch;
  if (!known.keys || (epoch <= current && !known.has_key(epoch))) {
    return unopenable_key(known.filegroup, epoch == 0 ? current : epoch);
  }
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
  return Result<Status>(tl::in_place, known.check_writable());
}

}  // namespace safius
