#include "tools/people/invite.h"

#include <algorithm>

#include "common/log.h"
#include "common/statements/delegation.h"
#include "common/text.h"
#include "common/wire/people.pb.h"
#include "tools/people/dates.h"
#include "tools/people/invite_format.h"

namespace safius::tools {
namespace {

bool is_local_only(const Peer& server) {
  return std::all_of(
      server.endpoints.begin(), server.endpoints.end(),
      [](const Endpoint& endpoint) { return endpoint.kind == Endpoint::Kind::kUnix; });
}

Result<Party> enrol(LhashLine& lhashd, const Invite& invite, const Identity& identity) {
  people::JoinCall call;
  call.set_key_claim(std::string(
      KeyClaim::make(invite.details.site, identity, Identity(invite.secret).public_key()).bytes()));
  people::Party reply;
  TRY(lhashd.call(people::JOIN, call, reply));
  return party_of(reply);
}

Result<Party> finish_joining(const Env& env, LhashLine& lhashd, const Invite& invite,
                             const ProfileConfig& config, const JoinRequest& request) {
  if (config.details.site != invite.details.site ||
      config.is_host != (invite.kind == PartyKind::kHost)) {
    return fail(Errc::kExists, "{} is another profile; name a new directory",
                quote(config.directory));
  }
  PassphraseSource passphrase(request.passphrase_file);
  ASSIGN(const KeyFile key, config.read_key(env.disk, passphrase));
  Result<Party> party = enrol(lhashd, invite, Identity(key.seeds.front()));
  if (party) return party;
  return fail(party.error(), fmt::format("{} already has a key", quote(config.directory)));
}

// Takes away what a refused invite left in `directory`, which had `before` in it.
void remove_new_files(Disk& disk, const std::string& directory,
                      const Result<std::vector<std::string>>& before) {
  for (const std::string& name : disk.list(directory).value_or(std::vector<std::string>())) {
    if (!before || !std::binary_search(before->begin(), before->end(), name)) {
      (void)disk.remove(fmt::format("{}/{}", directory, name));
    }
  }
  if (!before) (void)disk.remove(directory);
}

}  // namespace

Result<std::string> make_invite(const Env& env, const Profile& inviter, PartyKind kind,
                                const std::string& name, std::chrono::nanoseconds lifetime) {
  const Invite invite{kind, env.random.make<SymmetricKey>(), SiteDetails::of(inviter)};
  people::InviteCall call;
  call.set_kind(static_cast<people::PartyKind>(kind));
  call.set_name(name);
  call.set_invite_key(invite.credentials().identity.public_key().str());
  call.set_lifetime_seconds(std::chrono::ceil<std::chrono::seconds>(lifetime).count());
  people::InviteReply reply;
  ASSIGN(const auto lhashd, connect_to_lhashd(env, inviter.credentials, inviter.lhashd));
  TRY(lhashd->call(people::INVITE, call, reply));

  if (is_local_only(inviter.storaged) || is_local_only(inviter.lhashd)) {
    log::warning(
        "this profile reaches a server only by a Unix socket, so the invite works only on "
        "this machine, for those who can open that socket; docs/configuration.md shows how "
        "to add TCP");
  }
  return fmt::format(
      "An invite to a SAFIUS site for the {} {}. It works once, until {}.\n"
      "Keep it secret, save it as a file, and run: safius join -p NEW_DIRECTORY FILE\n\n{}\n",
      kind == PartyKind::kHost ? "fileserver" : "user", name, format_date(reply.expires_seconds()),
      trim(invite.str()));
}

Result<Party> join_site(const Env& env, std::string_view text, const JoinRequest& request) {
  ASSIGN(const Invite invite, Invite::parse(text));
  ASSIGN(const auto lhashd, connect_to_lhashd(env, invite.credentials(), invite.details.lhashd));

  const Result<ProfileConfig> earlier = ProfileConfig::read(env.disk, request.directory);
  if (earlier && env.disk.exists(earlier->key_path())) {
    return finish_joining(env, *lhashd, invite, *earlier, request);
  }
  const auto before = env.disk.list(request.directory);
  if (!before && before.error().code != Errc::kNotFound) return Failure(before.error());
  ASSIGN(const std::string passphrase, request.new_passphrase());
  ASSIGN(const Profile profile, create_profile(env, request.directory, invite.details,
                                               invite.kind == PartyKind::kHost, passphrase));
  Result<Party> party = enrol(*lhashd, invite, profile.credentials.identity);
  if (party) return party;
  const Errc code = party.error().code;
  if (code != Errc::kExists && code != Errc::kStale && code != Errc::kDenied) {
    return fail(party.error(), "the new key may not be enrolled yet, so run this again");
  }
  remove_new_files(env.disk, request.directory, before);
  return party;
}

}  // namespace safius::tools
