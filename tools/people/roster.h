#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "nbd_volmgr/people/key_sharing.h"

namespace safius::people {
class Party;
}

namespace safius::tools {

enum class PartyKind : uint8_t { kUser = 0, kHost = 1 };

struct Party {
  PartyKind kind = PartyKind::kUser;
  std::string name;
  uint32_t user = 0;
  std::string fingerprint;     // empty until it has joined
  uint64_t trusted_until = 0;  // for a host that the caller trusts
};
Party party_of(const people::Party& message);

struct Member {
  std::string user;
  Access access = Access::kNone;
};

struct Share {
  Filegroup filegroup;
  std::vector<Member> members;  // only from Roster::share()
};

struct Incident {
  uint64_t number = 0;
  uint64_t seconds = 0;
  std::string user;
  std::string host;
  std::string fingerprint;
  std::string what;
  uint64_t repeats = 0;
};

// lhashd's users, hosts and shares, as one profile may see and change them.
class Roster {
 public:
  // `profile` must outlive it.
  static Result<Roster> open(const Env& env, const Profile& profile);

  Result<std::vector<Party>> parties(PartyKind kind) const;
  Result<Party> party(PartyKind kind, const std::string& name) const;
  Status remove(PartyKind kind, const std::string& name, bool force) const;
  Status revoke(const std::string& host) const;

  // Shares and volumes alike.
  Result<std::vector<Share>> shares() const;
  Result<Filegroup> filegroup(const std::string& name) const;
  Result<Share> share(const std::string& name) const;
  Status set_codec(const std::string& name, Codec codec) const;
  KeySharing keys() const { return {*lhashd_, profile_.credentials, random_}; }

  Result<std::vector<Incident>> incidents() const;

 private:
  Roster(std::unique_ptr<LhashLine> lhashd, const Profile& profile, Random& random)
      : lhashd_(std::move(lhashd)), profile_(profile), random_(random) {}
  Status add_trust(std::vector<Party>& hosts) const;

  std::unique_ptr<LhashLine> lhashd_;
  const Profile& profile_;
  Random& random_;
};

}  // namespace safius::tools
