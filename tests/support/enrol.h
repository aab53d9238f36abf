#pragma once

#include "common/statements/delegation.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/lhash_line.h"
#include "tests/support/test_site.h"

namespace safius::testing {

// Invites a user, who joins.
inline Profile enrol(const TestSite& site, const std::string& name) {
  Profile profile = site.profile(name);
  Credentials& self = profile.credentials;
  const Identity invite = Identity::generate(system_random());
  people::InviteCall inviting;
  inviting.set_name(name);
  inviting.set_invite_key(invite.public_key().str());
  inviting.set_lifetime_seconds(3600);
  people::InviteReply invited;
  must(must(connect_to_lhashd(system_env(), self, profile.lhashd))
           ->call(people::INVITE, inviting, invited));

  self.identity = Identity::generate(system_random());
  people::JoinCall joining;
  joining.set_key_claim(
      std::string(KeyClaim::make(self.site, self.identity, invite.public_key()).bytes()));
  people::Party joined;
  must(must(connect_to_lhashd(system_env(), {self.site, invite}, profile.lhashd))
           ->call(people::JOIN, joining, joined));
  return profile;
}

}  // namespace safius::testing
