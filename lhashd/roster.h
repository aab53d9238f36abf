#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "lhashd/core.h"

// Looks up keys, users and members. These only read the journal, so any thread may call them under
// any lock.
namespace safius::lhashd {

struct Caller : KeyRow {
  PublicKey key;
};

// kDenied, saying why, unless the key may connect now. A used or expired invite may for a while,
// so that JOIN can be repeated or say what became of it.
Result<Caller> identify(Core& core, const PublicKey& key);
Failure key_refusal(const KeyRow& key, KeyState state);
std::string_view describe(Role role);

// kInvalid for a key that wrap_key() would refuse.
Status check_wrapping_key(Random& random, const WrappingKey& key);

uint64_t now_seconds(Clock& clock);
// Duration::max() for 0, which stands for never.
Duration time_until(Clock& clock, uint64_t seconds);

std::string party_key(PartyKind kind, std::string_view name);
std::string delegation_key(UserId user, std::string_view host);
std::string trusters_prefix(std::string_view host);
std::string_view noun_for(PartyKind kind);

Result<UserRow> read_user(Journal& journal, UserId user);
// These two give kNotFound if there is none.
Result<PartyRow> read_party(Journal& journal, PartyKind kind, std::string_view name);
Result<FilegroupRow> read_filegroup(Journal& journal, FilegroupId id);
// These two are by rising id.
Result<std::vector<UserId>> members_of(Journal& journal, FilegroupId filegroup);
Result<std::vector<FilegroupId>> filegroups_of(Journal& journal, UserId user);

Failure not_a_reader(FilegroupId id);
Failure not_the_owner(FilegroupId id);

}  // namespace safius::lhashd
