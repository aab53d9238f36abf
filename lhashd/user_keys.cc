#include <algorithm>

#include "common/log.h"
#include "common/text.h"
#include "lhashd/people_calls.h"
#include "lhashd/wraps.h"

namespace safius::lhashd {
namespace {

constexpr int kMaxDelegationsPerUser = 32;
constexpr uint64_t kMaxDelegationYears = 10;
constexpr uint64_t kMaxDelegationSeconds = kMaxDelegationYears * 366 * 24 * 60 * 60;

std::string former_trust_key(UserId user, std::string_view host) {
  return key_with_name(key_of(Table::kFormerTrust, user), host);
}

Result<Delegation> verify_delegation(Core& core, const Caller& caller, std::string_view bytes) {
  ASSIGN(const Signed statement, Signed::parse(bytes));
  ASSIGN(Delegation delegation, Delegation::verify(core.config.site, statement));
  if (delegation.signer != caller.key || delegation.user != caller.user) {
    return fail(Errc::kDenied, "the delegation is not from this connection's key and user");
  }
  const uint64_t now = now_seconds(core.env.clock);
  if (delegation.expires_seconds <= now) {
    return fail(Errc::kInvalid,
                "the delegation ends in the past by lhashd's clock; choose a later time");
  }
  if (delegation.expires_seconds - now > kMaxDelegationSeconds) {
    return fail(Errc::kInvalid, "a delegation lasts at most {} years; choose an earlier time",
                kMaxDelegationYears);
  }
  return delegation;
}

Result<std::string> host_named_by(Journal& journal, const PublicKey& key) {
  ASSIGN(auto row, find_row<KeyRow>(journal, key_of(Table::kKeys, key)));
  if (row && row->role == Role::kHost && row->state == KeyState::kLive) return std::move(row->name);
  return fail(Errc::kNotFound, "no fileserver of this site has the key {}", key.hex());
}

Status add_delegate(Amendment& change, const Caller& caller, const Delegation& delegation,
                    const std::string& host, std::string_view key_claim) {
  // A renewal can cross the expiry or revocation of its delegate.
  if (key_claim.empty()) {
    return fail(Errc::kStale, "there is no such delegation to {} to renew; make a new one",
                quote(host));
  }
  ASSIGN(const KeyClaim claim, verify_claim(change.core, caller, key_claim));
  if (claim.key != delegation.delegate) {
    return fail(Errc::kInvalid, "the key claim is not for the delegation's delegate");
  }
  ASSIGN(const UserRow* const user, change.user(caller.user));
  const auto is_delegate = [](const Recipient& one) { return one.role == Role::kDelegate; };
  if (std::count_if(user->recipients.begin(), user->recipients.end(), is_delegate) >=
      kMaxDelegationsPerUser) {
    return fail(Errc::kLimit, "a user may trust at most {} fileservers; revoke one",
                kMaxDelegationsPerUser);
  }
  change.batch.put(trusters_prefix(host) + user->name, encode_row(NumberRow{raw(caller.user)}));
  return change.enrol(claim.key,
                      {Role::kDelegate, KeyState::kLive, caller.user, PartyKind::kHost,
                       delegation.expires_seconds, host},
                      claim.wrapping_key);
}

// It may have ended since it was found.
Status add_delegation(Journal& journal, UserId user, const std::string& host,
                      people::ListDelegationsReply& reply) {
  ASSIGN(auto row, find_row<DelegationRow>(journal, delegation_key(user, host)));
  if (!row) return {};
  ASSIGN(UserRow truster, read_user(journal, user));
  people::ListDelegationsReply::Entry& entry = *reply.add_entries();
  entry.set_user(std::move(truster.name));
  entry.set_host(host);
  entry.set_delegation(std::move(row->delegation));
  return {};
}

// One of the user's recipients that the caller may manage.
Result<Recipient> find_recipient(Journal& journal, const Caller& caller, std::string_view bytes) {
  ASSIGN(const UserRow user, read_user(journal, caller.user));
  const Recipient* found = user.find(PublicKey::parse(bytes).value_or(PublicKey{}));
  if (found == nullptr) {
    return fail(Errc::kNotFound, "{} has no such key: it has ended, or was never added", user.name);
  }
  if (caller.role == Role::kRecovery && found->role != Role::kOwn) {
    return fail(Errc::kDenied, "a recovery key may only replace the user's own key");
  }
  return *found;
}

Result<people::ListUnwrappedReply> find_unwrapped(Journal& journal, const Caller& caller,
                                                  const PublicKey& recipient, uint32_t after) {
  people::ListUnwrappedReply reply;
  const auto visit = [&](std::string_view key, std::string_view) -> Result<bool> {
    const auto id = last_part_of<FilegroupId>(key);
    ASSIGN(const auto present, journal.get(key_of(Table::kWraps, id, recipient)));
    if (present) return true;
    Result<KeyedFilegroup> own = read_with_wrap(journal, id, caller.key);
    if (!own && own.error().code != Errc::kNotFound) return Failure(own.error());
    if (!own || !own->wrap) return true;
    reply.set_more(reply.entries_size() == kPeoplePerPage);
    if (reply.more()) return false;
    people::ListUnwrappedReply::Entry& entry = *reply.add_entries();
    entry.set_filegroup(raw(id));
    entry.set_top_inode(raw(own->row.top));
    entry.set_key_epoch(own->row.key_epoch);
    entry.set_key_commitment(own->row.key_commitment.str());
    entry.set_wrapped_key(std::move(*own->wrap));
    return true;
  };
  TRY(journal.scan(key_of(Table::kFilegroupsOf, caller.user),
                   key_of(Table::kFilegroupsOf, caller.user, after) + '\0', visit));
  return reply;
}

Status check_no_mounts(Core& core, UserId user, const PublicKey& key) {
  const std::lock_guard lock(core.mutex);
  const uint32_t running = core.mounts.count_running(user, key);
  if (running == 0) return {};
  return fail(Errc::kBusy,
              "{} mounts or volumes run with the old key, and would be cut off; stop them first",
              running);
}

}  // namespace

Status trust(Amendment& change, const Caller& caller, const people::TrustCall& call) {
  Journal& journal = change.core.journal;
  change.await_storaged();
  ASSIGN(const Delegation delegation, verify_delegation(change.core, caller, call.delegation()));
  ASSIGN(const std::string host, host_named_by(journal, delegation.host));
  const std::string key = delegation_key(caller.user, host);
  ASSIGN(const auto old, find_row<DelegationRow>(journal, key));
  // Beside a live delegation, this row says that the call that made it revoked another.
  const std::string former_key = former_trust_key(caller.user, host);
  if (old && old->delegation == call.delegation()) {
    ASSIGN(const auto replaced, journal.get(former_key));
    return replaced ? change.disturb_fellows_of(caller.user) : Status();
  }
  change.batch.erase(former_key);
  if (old && old->delegate == delegation.delegate) {
    TRY(change.set_expiry(delegation.delegate, delegation.expires_seconds));
  } else {
    if (old) TRY(change.end_key(old->delegate, KeyState::kRevoked));
    TRY(add_delegate(change, caller, delegation, host, call.key_claim()));
  }
  change.batch.put(key, encode_row(DelegationRow{delegation.delegate, call.delegation()}));
  log::info("{} trusts {} with the key {}", caller.name, host, delegation.delegate.hex());
  return {};
}

Status revoke_trust(Amendment& change, const Caller& caller, const people::RevokeCall& call) {
  Journal& journal = change.core.journal;
  change.await_storaged();
  ASSIGN(const auto row,
         find_row<DelegationRow>(journal, delegation_key(caller.user, call.host())));
  if (row) {
    log::info("{} revokes its trust in {}", caller.name, call.host());
    return change.end_key(row->delegate, KeyState::kRevoked);
  }
  ASSIGN(const auto former, journal.get(former_trust_key(caller.user, call.host())));
  if (former) return change.disturb_fellows_of(caller.user);
  return fail(Errc::kNotFound, "{} does not trust a fileserver named {}", caller.name,
              quote(call.host()));
}

Result<people::ListDelegationsReply> list_delegations(Core& core, const Caller& caller,
                                                      const people::ListDelegationsCall& call) {
  people::ListDelegationsReply reply;
  const bool is_host = caller.role == Role::kHost;
  const std::string prefix =
      is_host ? trusters_prefix(caller.name) : delegation_key(caller.user, "");
  const auto visit = [&](std::string_view key, std::string_view value) -> Result<bool> {
    const std::string name(key.substr(prefix.size()));
    if (!call.name().empty() && name != call.name()) return false;
    reply.set_more(reply.entries_size() == kPeoplePerPage);
    if (reply.more()) return false;
    if (is_host) {
      ASSIGN(const auto user, decode_row<NumberRow>(key, value));
      TRY(add_delegation(core.journal, static_cast<UserId>(user.value), caller.name, reply));
    } else {
      TRY(add_delegation(core.journal, caller.user, name, reply));
    }
    return true;
  };
  const std::string from = call.name().empty() ? call.after_name() + '\0' : call.name();
  TRY(core.journal.scan(prefix, prefix + from, visit));
  return reply;
}

Status stage_key(Amendment& change, const Caller& caller, const people::AddKeyCall& call) {
  if (call.role() != people::OWN_KEY && call.role() != people::RECOVERY_KEY) {
    return fail(Errc::kInvalid, "only an own key or a recovery key can be staged");
  }
  const auto role = static_cast<Role>(call.role());
  if (caller.role == Role::kRecovery && role != Role::kOwn) {
    return fail(Errc::kDenied, "a recovery key may only replace the user's own key");
  }
  ASSIGN(const KeyClaim claim, verify_claim(change.core, caller, call.key_claim()));
  ASSIGN(const UserRow user, read_user(change.core.journal, caller.user));
  const Recipient* same = user.find(claim.key);
  if (same != nullptr && same->role == role && same->wrapping_key == claim.wrapping_key) return {};
  if (const Recipient* staged = user.find(role, KeyState::kStaged)) {
    TRY(change.end_key(staged->key, KeyState::kReplaced));
  }
  return change.enrol(
      claim.key, {.role = role, .state = KeyState::kStaged, .user = caller.user, .name = user.name},
      claim.wrapping_key);
}

Result<people::ListUnwrappedReply> list_unwrapped(Core& core, const Caller& caller,
                                                  const people::ListUnwrappedCall& call) {
  ASSIGN(const Recipient recipient, find_recipient(core.journal, caller, call.recipient_key()));
  return find_unwrapped(core.journal, caller, recipient.key, call.after_filegroup());
}

Status add_wraps(Amendment& change, const Caller& caller, const people::AddWrapsCall& call) {
  Core& core = change.core;
  ASSIGN(const Recipient recipient, find_recipient(core.journal, caller, call.recipient_key()));
  for (const people::AddWrapsCall::Entry& entry : call.entries()) {
    TRY(check_key_box(entry.wrapped_key()));
    const FilegroupId id{entry.filegroup()};
    // The user may have been removed from it since it was listed.
    if (core.rules.access(id, caller.user) < Access::kRead) continue;
    ASSIGN(const KeyedFilegroup found, read_with_wrap(core.journal, id, recipient.key));
    if (found.wrap || found.row.key_epoch != entry.key_epoch()) continue;
    change.batch.put(key_of(Table::kWraps, id, recipient.key),
                     encode_row(WrapRow{entry.key_epoch(), entry.wrapped_key()}));
  }
  return {};
}

Status promote_key(Amendment& change, const Caller& caller, const people::PromoteKeyCall& call) {
  Core& core = change.core;
  ASSIGN(const Recipient next, find_recipient(core.journal, caller, call.key()));
  if (next.role == Role::kDelegate) return fail(Errc::kInvalid, "a delegate key is never promoted");
  if (next.role == Role::kOwn) change.await_storaged();
  if (next.state == KeyState::kLive) return change.disturb_fellows_of(caller.user);
  ASSIGN(const auto unwrapped, find_unwrapped(core.journal, caller, next.key, 0));
  if (unwrapped.entries_size() > 0) {
    return fail(Errc::kStale, "the new key still lacks the key of filegroup {}; wrap that first",
                unwrapped.entries(0).filegroup());
  }
  ASSIGN(const UserRow user, read_user(core.journal, caller.user));
  if (const Recipient* old = user.find(next.role)) {
    if (!call.force()) TRY(check_no_mounts(core, caller.user, old->key));
    TRY(change.end_key(old->key, KeyState::kReplaced));
  }
  TRY(change.promote(next.key));
  log::info("{} now has {} as {}", user.name, next.key.hex(), describe(next.role));
  if (next.role != Role::kOwn) return {};
  ASSIGN(PartyRow party, read_party(core.journal, PartyKind::kUser, user.name));
  party.key = next.key;
  party.wrapping_key = next.wrapping_key;
  change.batch.put(party_key(PartyKind::kUser, user.name), encode_row(party));
  return {};
}

}  // namespace safius::lhashd
