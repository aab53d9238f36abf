#include "common/log.h"
#include "common/text.h"
#include "lhashd/filegroups.h"
#include "lhashd/people_calls.h"
#include "lhashd/proof/public_keys.h"

namespace safius::lhashd {
namespace {

constexpr uint64_t kMaxInviteDays = 366;
constexpr uint64_t kMaxInviteSeconds = kMaxInviteDays * 24 * 60 * 60;
constexpr uint32_t kMaxInvitedUsers = 4096;
constexpr size_t kMaxHostsPerUser = 256;
constexpr size_t kMaxNamesInError = 8;

Result<PartyKind> parse_party_kind(people::PartyKind kind) {
  if (people::PartyKind_IsValid(kind)) return static_cast<PartyKind>(kind);
  return fail(Errc::kUnsupported, "unknown kind of party {}", static_cast<int>(kind));
}

std::string invited_host_key(UserId inviter, std::string_view host) {
  return key_with_name(key_of(Table::kInvitedHosts, inviter), host);
}

std::string former_party_key(PartyKind kind, std::string_view name) {
  return key_with_name(key_of(Table::kFormerParties, kind), name);
}

Result<people::Party> party_of(Journal& journal, PartyKind kind, std::string_view name,
                               const PartyRow& row) {
  people::Party out;
  out.set_kind(static_cast<people::PartyKind>(kind));
  out.set_name(std::string(name));
  out.set_user(raw(row.user));
  if (row.has_joined()) {
    fill_recipient(row.key, row.wrapping_key, *out.mutable_keys());
  } else {
    ASSIGN(const auto key, read_row<KeyRow>(journal, key_of(Table::kKeys, row.invite)));
    out.set_invite_expires_seconds(key.expires_seconds);
  }
  return out;
}

Result<people::Party> whole_party(Journal& journal, PartyKind kind, std::string_view name) {
  ASSIGN(const PartyRow row, read_party(journal, kind, name));
  ASSIGN(people::Party out, party_of(journal, kind, name, row));
  if (kind != PartyKind::kUser) return out;
  ASSIGN(const UserRow user, read_user(journal, row.user));
  for (const Recipient& one : user.recipients) {
    fill_recipient(one.key, one.wrapping_key, *out.add_recipients());
  }
  return out;
}

Result<UserId> add_invited_user(Amendment& change, const std::string& name) {
  ASSIGN(auto row, read_row<EnrolmentRow>(change.core.journal, key_of(Table::kEnrolment)));
  if (row.invited_users >= kMaxInvitedUsers) {
    return fail(Errc::kLimit, "{} invited users have yet to join; remove some", kMaxInvitedUsers);
  }
  if (raw(row.last_user) == UINT32_MAX) {
    return fail(Errc::kLimit, "this site has used up its user numbers");
  }
  row = {UserId{raw(row.last_user) + 1}, row.invited_users + 1};
  change.batch.put(key_of(Table::kEnrolment), encode_row(row));
  change.batch.put(key_of(Table::kUsers, row.last_user), encode_row(UserRow{.name = name}));
  return row.last_user;
}

Status close_user_invite(Amendment& change) {
  ASSIGN(auto row, read_row<EnrolmentRow>(change.core.journal, key_of(Table::kEnrolment)));
  --row.invited_users;
  change.batch.put(key_of(Table::kEnrolment), encode_row(row));
  return {};
}

Result<UserId> add_invited_host(Amendment& change, UserId inviter, const std::string& name) {
  ASSIGN(const auto hosts, names_under(change.core.journal, key_of(Table::kInvitedHosts, inviter)));
  if (hosts.size() >= kMaxHostsPerUser) {
    return fail(Errc::kLimit, "a user may invite at most {} fileservers; remove some",
                kMaxHostsPerUser);
  }
  change.batch.put(invited_host_key(inviter, name), "");
  return inviter;
}

// Returns the user for the party's row.
Result<UserId> make_room_for_invite(Amendment& change, const Caller& caller, PartyKind kind,
                                    const std::string& name, const std::optional<PartyRow>& old) {
  const bool is_user = kind == PartyKind::kUser;
  if (old && (old->has_joined() ||
              (!is_user && old->user != caller.user && caller.user != kAdministrator))) {
    return fail(Errc::kExists, "a {} named {} exists; choose another name", noun_for(kind),
                quote(name));
  }
  if (old) {
    TRY(change.end_key(old->invite, KeyState::kReplaced));
    if (is_user || old->user == caller.user) return old->user;
    change.batch.erase(invited_host_key(old->user, name));
  }
  return is_user ? add_invited_user(change, name) : add_invited_host(change, caller.user, name);
}

// Returns the party, if these are the keys that used the invite.
Result<people::Party> join_again(Amendment& change, const Caller& caller, const KeyClaim& claim) {
  Journal& journal = change.core.journal;
  ASSIGN(const auto row, find_row<PartyRow>(journal, party_key(caller.kind, caller.name)));
  if (row && row->invite == caller.key && row->key == claim.key &&
      row->wrapping_key == claim.wrapping_key) {
    return party_of(journal, caller.kind, caller.name, *row);
  }
  change.core.incidents.record(caller.key, Gravity::kMinor, "a used invite was shown again");
  return fail(Errc::kExists, "this invite for {} has already been used; ask for a new one",
              quote(caller.name));
}

void erase_party(Amendment& change, PartyKind kind, const std::string& name, const PartyRow& row) {
  change.batch.erase(party_key(kind, name));
  if (kind == PartyKind::kHost) change.batch.erase(invited_host_key(row.user, name));
}

Status remove_host(Amendment& change, const std::string& name, const PartyRow& row) {
  Journal& journal = change.core.journal;
  TRY(change.end_key(row.key, KeyState::kRemoved));
  ASSIGN(const auto trusters, names_under(journal, trusters_prefix(name)));
  for (const std::string& truster : trusters) {
    ASSIGN(const PartyRow user, read_party(journal, PartyKind::kUser, truster));
    ASSIGN(const auto trusted, read_row<DelegationRow>(journal, delegation_key(user.user, name)));
    TRY(change.end_key(trusted.delegate, KeyState::kRemoved));
  }
  return {};
}

// Returns whether the filegroup has another member.
Result<bool> pass_on(Amendment& change, FilegroupId id, FilegroupRow& row) {
  ASSIGN(const auto members, members_of(change.core.journal, id));
  UserId heir{};
  Access best = Access::kNone;
  for (const UserId member : members) {
    const Access access = change.core.rules.access(id, member);
    if (member == row.owner || access <= best) continue;
    heir = member;
    best = access;
  }
  if (heir == UserId{}) return false;
  row.owner = heir;
  TRY(change.set_access(id, heir, Access::kOwn));
  return true;
}

Status leave_filegroups(Amendment& change, UserId user, const people::RemovePartyCall& call) {
  ASSIGN(const auto ids, filegroups_of(change.core.journal, user));
  size_t stranded = 0;
  std::string names;
  for (const FilegroupId id : ids) {
    TRY(change.set_access(id, user, Access::kNone));
    ASSIGN(FilegroupRow* const row, change.filegroup(id));
    if (row->owner != user) continue;
    ASSIGN(const bool has_heir, pass_on(change, id, *row));
    if (has_heir) continue;
    if (row->state == TopState::kLive && stranded++ < kMaxNamesInError) {
      names += (names.empty() ? "" : ", ") + quote(row->name);
    }
    if (row->source != FilegroupId{}) change.batch.erase(key_of(Table::kUnmovedTops, row->top));
    abandon_filegroup(*row, change.batch);
  }
  if (stranded == 0 || call.force()) return {};
  if (stranded > kMaxNamesInError)
    names += fmt::format(" and {} more", stranded - kMaxNamesInError);
  return fail(Errc::kBusy,
              "{} is the only member of {}, which nobody could read again; have a member added, or "
              "use --force",
              quote(call.name()), names);
}

// The user knows the secrets of the invites that it made. Hosts that have joined stay.
Status withdraw_host_invites(Amendment& change, UserId user) {
  ASSIGN(const auto hosts, names_under(change.core.journal, key_of(Table::kInvitedHosts, user)));
  for (const std::string& host : hosts) {
    ASSIGN(const PartyRow row, read_party(change.core.journal, PartyKind::kHost, host));
    if (row.has_joined()) continue;
    TRY(change.end_key(row.invite, KeyState::kRemoved));
    erase_party(change, PartyKind::kHost, host, row);
  }
  return {};
}

Status remove_user(Amendment& change, UserId id, const people::RemovePartyCall& call) {
  TRY(leave_filegroups(change, id, call));
  ASSIGN(const UserRow user, read_user(change.core.journal, id));
  for (const Recipient& one : user.recipients) TRY(change.end_key(one.key, KeyState::kRemoved));
  return withdraw_host_invites(change, id);
}

Status check_remover(const Caller& caller, PartyKind kind, UserId user) {
  if (kind == PartyKind::kUser && user == kAdministrator && caller.user == kAdministrator) {
    return fail(Errc::kInvalid, "the administrator cannot be removed");
  }
  if (caller.user == kAdministrator || (kind == PartyKind::kHost && user == caller.user)) return {};
  return fail(Errc::kDenied, "only the administrator{} may remove a {}",
              kind == PartyKind::kHost ? " or whoever invited it" : "", noun_for(kind));
}

}  // namespace

void fill_recipient(const PublicKey& key, const WrappingKey& wrapping_key, people::Recipient& out) {
  out.set_key(key.str());
  out.set_wrapping_key(wrapping_key.str());
}

Result<KeyClaim> verify_claim(const Core& core, const Caller& caller, std::string_view bytes) {
  ASSIGN(const Signed statement, Signed::parse(bytes));
  ASSIGN(const KeyClaim claim, KeyClaim::verify(core.config.site, statement));
  if (claim.sponsor == caller.key) return claim;
  return fail(Errc::kDenied, "the key claim was made for another key to present");
}

Result<people::WhoAmIReply> who_am_i(Core& core, const Caller& caller,
                                     const lhash::Empty& /*call*/) {
  people::WhoAmIReply reply;
  reply.set_role(static_cast<people::Role>(caller.role));
  if (caller.role == Role::kInvite) {
    const PartyRow row{.user = caller.user, .invite = caller.key};
    ASSIGN(*reply.mutable_party(), party_of(core.journal, caller.kind, caller.name, row));
    return reply;
  }
  if (caller.role == Role::kHost) {
    ASSIGN(*reply.mutable_party(), whole_party(core.journal, PartyKind::kHost, caller.name));
    return reply;
  }
  ASSIGN(const UserRow user, read_user(core.journal, caller.user));
  ASSIGN(*reply.mutable_party(), whole_party(core.journal, PartyKind::kUser, user.name));
  reply.set_has_recovery_key(user.find(Role::kRecovery) != nullptr);
  const std::lock_guard lock(core.mutex);
  reply.set_running_mounts(core.mounts.count_running(caller.user, caller.key));
  return reply;
}

Result<people::InviteReply> invite(Amendment& change, const Caller& caller,
                                   const people::InviteCall& call) {
  Core& core = change.core;
  ASSIGN(const PartyKind kind, parse_party_kind(call.kind()));
  if (kind == PartyKind::kUser && caller.user != kAdministrator) {
    return fail(Errc::kDenied, "only the administrator may invite users");
  }
  TRY(check_name(noun_for(kind), call.name()));
  if (kind == PartyKind::kUser && call.name() == kStoragedName) {
    return fail(Errc::kInvalid, "verdicts call the storage server {}; choose another name",
                quote(kStoragedName));
  }
  const auto key = PublicKey::parse(call.invite_key());
  if (!key) return fail(Errc::kInvalid, "an invite's key has {} bytes", PublicKey::kSize);
  if (call.lifetime_seconds() == 0 || call.lifetime_seconds() > kMaxInviteSeconds) {
    return fail(Errc::kInvalid, "an invite lasts from 1 second to {} days", kMaxInviteDays);
  }
  people::InviteReply reply;
  ASSIGN(const auto old, find_row<PartyRow>(core.journal, party_key(kind, call.name())));
  if (old && old->invite == *key && *key != PublicKey{}) {
    ASSIGN(const auto row, read_row<KeyRow>(core.journal, key_of(Table::kKeys, *key)));
    reply.set_expires_seconds(row.expires_seconds);
    return reply;
  }
  ASSIGN(const UserId user, make_room_for_invite(change, caller, kind, call.name(), old));
  reply.set_expires_seconds(now_seconds(core.env.clock) + call.lifetime_seconds());
  TRY(change.enrol(
      *key, {Role::kInvite, KeyState::kLive, user, kind, reply.expires_seconds(), call.name()}));
  change.batch.put(party_key(kind, call.name()),
                   encode_row(PartyRow{.user = user, .invite = *key}));
  return reply;
}

Result<people::Party> join(Amendment& change, const Caller& caller, const people::JoinCall& call) {
  Core& core = change.core;
  const bool is_user = caller.kind == PartyKind::kUser;
  if (is_user) change.await_storaged();
  ASSIGN(const KeyClaim claim, verify_claim(core, caller, call.key_claim()));
  if (caller.state == KeyState::kUsed) return join_again(change, caller, claim);
  if (now_seconds(core.env.clock) >= caller.expires_seconds) {
    return fail(Errc::kStale, "this invite for {} has expired; ask for a new one",
                quote(caller.name));
  }
  const KeyRow key{.role = is_user ? Role::kOwn : Role::kHost,
                   .user = caller.user,
                   .kind = caller.kind,
                   .name = caller.name};
  TRY(change.enrol(claim.key, key, claim.wrapping_key));
  TRY(change.end_key(caller.key, KeyState::kUsed));
  if (is_user) TRY(close_user_invite(change));
  const PartyRow row{caller.user, claim.key, claim.wrapping_key, caller.key};
  change.batch.put(party_key(caller.kind, caller.name), encode_row(row));
  log::info("the {} {} joins with the key {}", noun_for(caller.kind), caller.name, claim.key.hex());
  return party_of(core.journal, caller.kind, caller.name, row);
}

Result<people::ListPartiesReply> list_parties(Core& core, const Caller& /*caller*/,
                                              const people::ListPartiesCall& call) {
  ASSIGN(const PartyKind kind, parse_party_kind(call.kind()));
  people::ListPartiesReply reply;
  if (!call.name().empty()) {
    ASSIGN(*reply.add_parties(), whole_party(core.journal, kind, call.name()));
    return reply;
  }
  const std::string prefix = party_key(kind, "");
  const auto visit = [&](std::string_view key, std::string_view value) -> Result<bool> {
    reply.set_more(reply.parties_size() == kPeoplePerPage);
    if (reply.more()) return false;
    ASSIGN(const auto row, decode_row<PartyRow>(key, value));
    ASSIGN(*reply.add_parties(), party_of(core.journal, kind, key.substr(prefix.size()), row));
    return true;
  };
  TRY(core.journal.scan(prefix, prefix + call.after_name() + '\0', visit));
  return reply;
}

Status remove_party(Amendment& change, const Caller& caller, const people::RemovePartyCall& call) {
  Journal& journal = change.core.journal;
  ASSIGN(const PartyKind kind, parse_party_kind(call.kind()));
  change.await_storaged();
  const std::string former_key = former_party_key(kind, call.name());
  const Result<PartyRow> row = read_party(journal, kind, call.name());
  if (!row) {
    ASSIGN(const auto former, find_row<FormerPartyRow>(journal, former_key));
    if (!former || row.error().code != Errc::kNotFound) return Failure(row.error());
    TRY(check_remover(caller, kind, former->user));
    for (const UserId user : former->disturbed) change.disturb(user);
    return {};
  }
  TRY(check_remover(caller, kind, row->user));
  if (!row->has_joined()) {
    TRY(change.end_key(row->invite, KeyState::kRemoved));
    if (kind == PartyKind::kUser) TRY(close_user_invite(change));
  } else {
    TRY(kind == PartyKind::kUser ? remove_user(change, row->user, call)
                                 : remove_host(change, call.name(), *row));
  }
  erase_party(change, kind, call.name(), *row);
  const FormerPartyRow former{row->user, {change.disturbed().begin(), change.disturbed().end()}};
  change.batch.put(former_key, encode_row(former));
  log::info("{} removes the {} {}", caller.name, noun_for(kind), call.name());
  return {};
}

}  // namespace safius::lhashd
