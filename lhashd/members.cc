#include "common/log.h"
#include "common/text.h"
#include "common/wire/message.h"
#include "lhashd/people_calls.h"
#include "lhashd/wraps.h"

namespace safius::lhashd {
namespace {

// With 36 recipients a user at most, the wraps of a rotation always fit in a payload.
constexpr size_t kMaxMembers = 4096;

template <typename Wraps>
Result<WrapSet> wrap_set_of(const Wraps& wraps) {
  WrapSet set;
  for (const people::Wrap& wrap : wraps) TRY(set.add(wrap.recipient_key(), wrap.wrapped_key()));
  return set;
}

Status add_member(Amendment& change, const FilegroupRow& row, UserId user,
                  const people::SetMemberCall& call) {
  Journal& journal = change.core.journal;
  const FilegroupId id{call.filegroup()};
  ASSIGN(const auto members, members_of(journal, id));
  if (members.size() >= kMaxMembers) {
    return fail(Errc::kLimit, "a share has at most {} members; remove one", kMaxMembers);
  }
  if (call.key_epoch() != row.key_epoch) {
    return fail(Errc::kStale, "{} is at key epoch {}, not {}; fetch its key again", quote(row.name),
                row.key_epoch, call.key_epoch());
  }
  ASSIGN(const WrapSet wraps, wrap_set_of(call.wraps()));
  TRY(wraps.check_recipients(journal, {user}));
  wraps.put(change.batch, id, row.key_epoch);
  return {};
}

// Does what goes with a change of access from `before`, or with the repeat of one.
Status follow_access(Amendment& change, const FilegroupRow& row, UserId user, Access before,
                     const people::SetMemberCall& call) {
  const FilegroupId id{call.filegroup()};
  const auto access = static_cast<Access>(call.access());
  if (access == Access::kNone) {
    change.disturb(user);
    return before == Access::kNone ? change.disturb(id) : change.end_epoch(id);
  }
  if (before == Access::kNone) return add_member(change, row, user, call);
  if (access > before) change.disturb(user, id);  // its mounts take the filegroup for read-only
  if (access == Access::kWrite) return {};
  ASSIGN(const auto wrote, change.core.journal.get(key_of(Table::kFormerWriters, user, id)));
  return before == Access::kWrite || wrote ? change.disturb(id) : Status();
}

}  // namespace

Result<people::ListMembersReply> list_members(Core& core, const Caller& caller,
                                              const people::ListMembersCall& call) {
  const FilegroupId id{call.filegroup()};
  TRY(read_filegroup(core.journal, id));
  if (core.rules.access(id, caller.user) < Access::kRead) return not_a_reader(id);
  people::ListMembersReply reply;
  const auto visit = [&](std::string_view key, std::string_view) -> Result<bool> {
    const auto member = last_part_of<UserId>(key);
    const Access access = core.rules.access(id, member);
    if (access == Access::kNone) return true;
    reply.set_more(reply.members_size() == kPeoplePerPage);
    if (reply.more()) return false;
    ASSIGN(const UserRow user, read_user(core.journal, member));
    people::ListMembersReply::Member& out = *reply.add_members();
    out.set_user(raw(member));
    out.set_name(user.name);
    out.set_access(raw(access));
    for (const Recipient& one : user.recipients) {
      fill_recipient(one.key, one.wrapping_key, *out.add_recipients());
    }
    return true;
  };
  TRY(core.journal.scan(key_of(Table::kMembers, id),
                        key_of(Table::kMembers, id, call.after_user()) + '\0', visit));
  return reply;
}

Status set_member(Amendment& change, const Caller& caller, const people::SetMemberCall& call) {
  Core& core = change.core;
  const FilegroupId id{call.filegroup()};
  change.await_storaged();
  ASSIGN(const FilegroupRow row, read_filegroup(core.journal, id));
  const bool names_itself = call.user() == caller.name;
  if (row.owner != caller.user && !(names_itself && call.access() == 0)) {
    if (!names_itself) return not_the_owner(id);
    return fail(Errc::kDenied, "{} may not grant itself membership of filegroup {}; ask its owner",
                caller.name, raw(id));
  }
  if (call.access() > raw(Access::kWrite)) {
    return fail(Errc::kInvalid, "a member can be given read or write access, and no more");
  }
  ASSIGN(const PartyRow party, read_party(core.journal, PartyKind::kUser, call.user()));
  if (!party.has_joined()) {
    return fail(Errc::kNotFound, "{} is invited but has not joined yet", quote(call.user()));
  }
  if (party.user == row.owner) {
    return fail(Errc::kInvalid, "{} owns {}, and the owner's access cannot change",
                quote(call.user()), quote(row.name));
  }
  const Access before = core.rules.access(id, party.user);
  // One who has left may say so again, but not disturb the members.
  if (names_itself && before == Access::kNone) {
    change.disturb(caller.user);
    return {};
  }
  if (row.source != FilegroupId{}) {
    return fail(Errc::kBusy,
                "files are still moving into {}; run `safius share create` again first",
                quote(row.name));
  }
  TRY(follow_access(change, row, party.user, before, call));
  log::info("{} sets the access of {} to {} from {} to {}", caller.name, call.user(),
            quote(row.name), raw(before), call.access());
  return change.set_access(id, party.user, static_cast<Access>(call.access()));
}

Result<people::ListEpochsReply> list_epochs(Core& core, const Caller& caller,
                                            const people::ListEpochsCall& call) {
  const FilegroupId id{call.filegroup()};
  ASSIGN(const FilegroupRow row, read_filegroup(core.journal, id));
  if (core.rules.access(id, caller.user) < Access::kRead) return not_a_reader(id);
  people::ListEpochsReply reply;
  for (uint32_t last = call.after_epoch();
       last < row.key_epoch && reply.epochs_size() < kPeoplePerPage; ++last) {
    ASSIGN(EpochRow epoch, read_row<EpochRow>(core.journal, key_of(Table::kEpochs, id, last + 1)));
    people::ListEpochsReply::Epoch& out = *reply.add_epochs();
    out.set_key_commitment(epoch.key_commitment.str());
    out.set_earlier_key(std::move(epoch.earlier_key));
    if (row.owner == caller.user) out.set_owner_wrap(std::move(epoch.owner_wrap));
  }
  return reply;
}

Status mend_epochs(Amendment& change, const Caller& caller, const people::MendEpochsCall& call) {
  Journal& journal = change.core.journal;
  const FilegroupId id{call.filegroup()};
  ASSIGN(const FilegroupRow row, read_filegroup(journal, id));
  if (row.owner != caller.user) return not_the_owner(id);
  if (call.boxes_size() > kPeoplePerPage) {
    return fail(Errc::kLimit, "a call may mend at most {} key epochs; split it", kPeoplePerPage);
  }
  for (const people::MendEpochsCall::Box& box : call.boxes()) {
    TRY(check_key_box(box.earlier_key()));
    if (box.key_epoch() < 2 || box.key_epoch() > row.key_epoch) {
      return fail(Errc::kInvalid, "{} has no box for key epoch {}", quote(row.name),
                  box.key_epoch());
    }
    const std::string key = key_of(Table::kEpochs, id, box.key_epoch());
    ASSIGN(EpochRow epoch, read_row<EpochRow>(journal, key));
    log::warning("{} replaces the box of key epoch {} of {}, which the key {} of user {} started",
                 caller.name, box.key_epoch(), quote(row.name), epoch.starter_key.hex(),
                 raw(epoch.starter));
    epoch.earlier_key = box.earlier_key();
    change.batch.put(key, encode_row(epoch));
  }
  return {};
}

Status end_epoch(Amendment& change, const Caller& caller, const people::EndEpochCall& call) {
  const FilegroupId id{call.filegroup()};
  ASSIGN(const FilegroupRow* const row, change.filegroup(id));
  if (row->owner != caller.user) return not_the_owner(id);
  return change.end_epoch(id);
}

Status start_epoch(Amendment& change, const Caller& caller, const people::StartEpochCall& call,
                   ByteView payload) {
  Core& core = change.core;
  const FilegroupId id{call.filegroup()};
  ASSIGN(FilegroupRow* const row, change.filegroup(id));
  if (core.rules.access(id, caller.user) < Access::kWrite) {
    return fail(Errc::kDenied, "only a writer may start a key epoch of filegroup {}", raw(id));
  }
  const auto commitment = Digest::parse(call.key_commitment());
  people::WrapList list;
  if (!commitment || !parse_message(chars_of(payload), list)) {
    return fail(Errc::kInvalid, "a key epoch needs a key commitment and a list of wraps");
  }
  TRY(check_key_box(call.earlier_key()));
  if (call.key_epoch() == row->key_epoch && *commitment == row->key_commitment) return {};
  if (!row->has_epoch_ended || call.key_epoch() != uint64_t{row->key_epoch} + 1) {
    return fail(Errc::kStale, "key epoch {} of {} is not due; fetch its key again",
                call.key_epoch(), quote(row->name));
  }
  ASSIGN(const WrapSet wraps, wrap_set_of(list.wraps()));
  ASSIGN(const auto members, members_of(core.journal, id));
  TRY(wraps.check_recipients(core.journal, members));
  row->key_epoch = call.key_epoch();
  row->key_commitment = *commitment;
  row->has_epoch_ended = false;
  log::info("the key {} of user {} starts key epoch {} of {}", caller.key.hex(), raw(caller.user),
            row->key_epoch, quote(row->name));
  return wraps.put_epoch(
      change, id, *row,
      {.starter = caller.user, .starter_key = caller.key, .earlier_key = call.earlier_key()});
}

}  // namespace safius::lhashd
