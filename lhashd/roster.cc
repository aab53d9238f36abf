#include "lhashd/roster.h"

#include "common/text.h"

namespace safius::lhashd {
namespace {

constexpr uint64_t kSpentInviteSeconds = uint64_t{30} * 24 * 60 * 60;  // from its expiry

std::string_view fate_in_words(KeyState state) {
  switch (state) {
    case KeyState::kStaged:
      return "is staged, and can do nothing until it is promoted";
    case KeyState::kUsed:
      return "has been used";
    case KeyState::kRevoked:
      return "was revoked";
    case KeyState::kExpired:
      return "has expired";
    case KeyState::kReplaced:
      return "was replaced";
    default:
      return "was removed";
  }
}

}  // namespace

Result<Caller> identify(Core& core, const PublicKey& key) {
  ASSIGN(auto row, find_row<KeyRow>(core.journal, key_of(Table::kKeys, key)));
  if (!row) {
    return fail(Errc::kDenied, "the key {} acts for no user of this site; ask the administrator",
                key.hex());
  }
  const uint64_t now = now_seconds(core.env.clock);
  KeyState state = row->state;
  if (state == KeyState::kLive && row->expires_seconds != 0 && now >= row->expires_seconds) {
    state = KeyState::kExpired;
  }
  const bool is_spent = state == KeyState::kUsed || state == KeyState::kExpired;
  if (state == KeyState::kLive || (row->role == Role::kInvite && is_spent &&
                                   now < row->expires_seconds + kSpentInviteSeconds)) {
    return Caller{std::move(*row), key};
  }
  return key_refusal(*row, state);
}

Failure key_refusal(const KeyRow& key, KeyState state) {
  const std::string name = quote(key.name);
  const std::string_view fate = fate_in_words(state);
  switch (key.role) {
    case Role::kDelegate:
      return fail(Errc::kDenied,
                  "this delegation to the fileserver {} {}; its user can make a new one with "
                  "`safius fileserver trust`",
                  name, fate);
    case Role::kInvite:
      return fail(Errc::kDenied, "this invite for {} {}; ask for a new one", name, fate);
    case Role::kHost:
      return fail(Errc::kDenied, "the fileserver {} {}; it needs a new invite", name, fate);
    default:
      if (state == KeyState::kRemoved) {
        return fail(Errc::kDenied, "the user {} {}; ask the administrator", name, fate);
      }
      return fail(Errc::kDenied, "this {}key of {} {}; use the current one",
                  key.role == Role::kRecovery ? "recovery " : "", name, fate);
  }
}

std::string_view describe(Role role) {
  switch (role) {
    case Role::kOwn:
      return "a user's own key";
    case Role::kDelegate:
      return "a delegate key";
    case Role::kRecovery:
      return "a recovery key";
    case Role::kHost:
      return "a host's key";
    default:
      return "an invite's key";
  }
}

Status check_wrapping_key(Random& random, const WrappingKey& key) {
  TRY(wrap_key(key, bytes_of("trial"), SymmetricKey{}, random));
  return {};
}

uint64_t now_seconds(Clock& clock) { return std::max<int64_t>(clock.wall_time().seconds, 0); }

Duration time_until(Clock& clock, uint64_t seconds) {
  if (seconds == 0) return Duration::max();
  const WallTime now = clock.wall_time();
  return std::chrono::seconds(static_cast<int64_t>(seconds) - now.seconds) -
         Duration(now.nanoseconds);
}

std::string party_key(PartyKind kind, std::string_view name) {
  return key_with_name(key_of(Table::kParties, kind), name);
}

std::string delegation_key(UserId user, std::string_view host) {
  return key_with_name(key_of(Table::kDelegations, user), host);
}

std::string trusters_prefix(std::string_view host) {
  return key_with_name(key_of(Table::kTrusters), host) + '\0';
}

std::string_view noun_for(PartyKind kind) {
  return kind == PartyKind::kUser ? "user" : "fileserver";
}

Result<UserRow> read_user(Journal& journal, UserId user) {
  return read_row<UserRow>(journal, key_of(Table::kUsers, user));
}

Result<PartyRow> read_party(Journal& journal, PartyKind kind, std::string_view name) {
  ASSIGN(const auto row, find_row<PartyRow>(journal, party_key(kind, name)));
  if (!row) return fail(Errc::kNotFound, "there is no {} named {}", noun_for(kind), quote(name));
  return *row;
}

Result<FilegroupRow> read_filegroup(Journal& journal, FilegroupId id) {
  ASSIGN(auto row, find_row<FilegroupRow>(journal, key_of(Table::kFilegroups, id)));
  if (!row) return fail(Errc::kNotFound, "there is no filegroup {}", raw(id));
  return std::move(*row);
}

Result<std::vector<UserId>> members_of(Journal& journal, FilegroupId filegroup) {
  return last_parts_under<UserId>(journal, key_of(Table::kMembers, filegroup));
}

Result<std::vector<FilegroupId>> filegroups_of(Journal& journal, UserId user) {
  return last_parts_under<FilegroupId>(journal, key_of(Table::kFilegroupsOf, user));
}

Failure not_a_reader(FilegroupId id) {
  return fail(Errc::kDenied, "you may not read filegroup {}; ask its owner to share it", raw(id));
}

Failure not_the_owner(FilegroupId id) {
  return fail(Errc::kDenied, "only the owner of filegroup {} may do that", raw(id));
}

}  // namespace safius::lhashd
