#pragma once

#include "common/statements/delegation.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "lhashd/amendment.h"

// The handlers of people.proto. The session has checked that the caller's role allows the method.
// Those that take an Amendment only prepare it.
namespace safius::lhashd {

inline constexpr int kPeoplePerPage = 256;

// In parties.cc.
Result<people::WhoAmIReply> who_am_i(Core& core, const Caller& caller, const lhash::Empty& call);
Result<people::InviteReply> invite(Amendment& change, const Caller& caller,
                                   const people::InviteCall& call);
Result<people::Party> join(Amendment& change, const Caller& caller, const people::JoinCall& call);
Result<people::ListPartiesReply> list_parties(Core& core, const Caller& caller,
                                              const people::ListPartiesCall& call);
Status remove_party(Amendment& change, const Caller& caller, const people::RemovePartyCall& call);
// kDenied unless the caller is the claim's sponsor.
Result<KeyClaim> verify_claim(const Core& core, const Caller& caller, std::string_view bytes);
void fill_recipient(const PublicKey& key, const WrappingKey& wrapping_key, people::Recipient& out);

// In user_keys.cc.
Status trust(Amendment& change, const Caller& caller, const people::TrustCall& call);
Status revoke_trust(Amendment& change, const Caller& caller, const people::RevokeCall& call);
Result<people::ListDelegationsReply> list_delegations(Core& core, const Caller& caller,
                                                      const people::ListDelegationsCall& call);
Status stage_key(Amendment& change, const Caller& caller, const people::AddKeyCall& call);
Result<people::ListUnwrappedReply> list_unwrapped(Core& core, const Caller& caller,
                                                  const people::ListUnwrappedCall& call);
Status add_wraps(Amendment& change, const Caller& caller, const people::AddWrapsCall& call);
Status promote_key(Amendment& change, const Caller& caller, const people::PromoteKeyCall& call);

// In members.cc.
Result<people::ListMembersReply> list_members(Core& core, const Caller& caller,
                                              const people::ListMembersCall& call);
Status set_member(Amendment& change, const Caller& caller, const people::SetMemberCall& call);
Result<people::ListEpochsReply> list_epochs(Core& core, const Caller& caller,
                                            const people::ListEpochsCall& call);
Status mend_epochs(Amendment& change, const Caller& caller, const people::MendEpochsCall& call);
Status end_epoch(Amendment& change, const Caller& caller, const people::EndEpochCall& call);
Status start_epoch(Amendment& change, const Caller& caller, const people::StartEpochCall& call,
                   ByteView payload);

}  // namespace safius::lhashd
