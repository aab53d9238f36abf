#include "tools/people/roster.h"

#include <algorithm>

#include "common/statements/delegation.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/filegroup_calls.h"

namespace safius::tools {
namespace {

std::string fingerprint_of(std::string_view key) { return to_hex(bytes_of(key.substr(0, 16))); }

// Calls until the list ends. `take` keeps a page, and moves `call` past it.
template <typename Reply, typename Call, typename Take>
Status read_pages(LhashLine& lhashd, uint16_t method, const Call& call, Take take) {
  for (Reply reply;; reply.Clear()) {
    TRY(lhashd.call(method, call, reply));
    take(reply);
    if (!reply.more()) return {};
  }
}

}  // namespace

Party party_of(const people::Party& message) {
  return {message.kind() == people::HOST ? PartyKind::kHost : PartyKind::kUser,
          printable(message.name()), message.user(), fingerprint_of(message.keys().key())};
}

Result<Roster> Roster::open(const Env& env, const Profile& profile) {
  ASSIGN(auto lhashd, connect_to_lhashd(env, profile.credentials, profile.lhashd));
  return Roster(std::move(lhashd), profile, env.random);
}

Result<std::vector<Party>> Roster::parties(PartyKind kind) const {
  std::vector<Party> all;
  people::ListPartiesCall call;
  call.set_kind(static_cast<people::PartyKind>(kind));
  TRY(read_pages<people::ListPartiesReply>(*lhashd_, people::LIST_PARTIES, call,
                                           [&](const auto& page) {
                                             for (const people::Party& party : page.parties()) {
                                               all.push_back(party_of(party));
                                               call.set_after_name(party.name());
                                             }
                                           }));
  if (kind == PartyKind::kHost) TRY(add_trust(all));
  return all;
}

Status Roster::add_trust(std::vector<Party>& hosts) const {
  std::vector<people::ListDelegationsReply::Entry> entries;
  people::ListDelegationsCall call;
  TRY(read_pages<people::ListDelegationsReply>(
      *lhashd_, people::LIST_DELEGATIONS, call, [&](const auto& page) {
        entries.insert(entries.end(), page.entries().begin(), page.entries().end());
        if (!entries.empty()) call.set_after_name(entries.back().host());
      }));
  for (const auto& entry : entries) {
    ASSIGN(const Signed statement, Signed::parse(entry.delegation()));
    ASSIGN(const Delegation delegation, Delegation::verify(profile_.credentials.site, statement));
    for (Party& host : hosts) {
      if (host.name == entry.host()) host.trusted_until = delegation.expires_seconds;
    }
  }
  return {};
}

Result<Party> Roster::party(PartyKind kind, const std::string& name) const {
  people::ListPartiesCall call;
  call.set_kind(static_cast<people::PartyKind>(kind));
  call.set_name(name);
  people::ListPartiesReply reply;
  TRY(lhashd_->call(people::LIST_PARTIES, call, reply));
  if (reply.parties().empty()) return fail(Errc::kNotFound, "there is no {}", quote(name));
  return party_of(reply.parties(0));
}

Status Roster::remove(PartyKind kind, const std::string& name, bool force) const {
  people::RemovePartyCall call;
  call.set_kind(static_cast<people::PartyKind>(kind));
  call.set_name(name);
  call.set_force(force);
  lhash::Empty reply;
  return lhashd_->call(people::REMOVE_PARTY, call, reply);
}

Status Roster::revoke(const std::string& host) const {
  people::RevokeCall call;
  call.set_host(host);
  lhash::Empty reply;
  return lhashd_->call(people::REVOKE, call, reply);
}

Result<std::vector<Share>> Roster::shares() const {
  std::vector<Share> all;
  for (const FilegroupKind kind : {FilegroupKind::kShare, FilegroupKind::kVolume}) {
    ASSIGN(std::vector<Filegroup> filegroups, list_filegroups(*lhashd_, kind));
    for (Filegroup& filegroup : filegroups) all.push_back({std::move(filegroup)});
  }
  return all;
}

Result<Filegroup> Roster::filegroup(const std::string& name) const {
  return find_filegroup(*lhashd_, name);
}

Status Roster::set_codec(const std::string& name, Codec codec) const {
  ASSIGN(const Filegroup found, filegroup(name));
  return safius::set_codec(*lhashd_, found.id, codec);
}

Result<Share> Roster::share(const std::string& name) const {
  Share share;
  ASSIGN(share.filegroup, filegroup(name));
  people::ListMembersCall call;
  call.set_filegroup(raw(share.filegroup.id));
  TRY(read_pages<people::ListMembersReply>(
      *lhashd_, people::LIST_MEMBERS, call, [&](const auto& page) {
        for (const auto& member : page.members()) {
          share.members.push_back({printable(member.name()), static_cast<Access>(member.access())});
          call.set_after_user(member.user());
        }
      }));
  return share;
}

Result<std::vector<Incident>> Roster::incidents() const {
  std::vector<Incident> all;
  people::ListIncidentsCall call;
  TRY(read_pages<people::ListIncidentsReply>(
      *lhashd_, people::LIST_INCIDENTS, call, [&](const auto& page) {
        for (const auto& one : page.incidents()) {
          all.push_back({one.number(), one.seconds(), printable(one.user()), printable(one.host()),
                         fingerprint_of(one.key()), printable(one.what()), one.repeats()});
          call.set_before_number(one.number());
        }
      }));
  return all;
}

}  // namespace safius::tools
