// Fills a site with users named user0, user1... and with volumes. The administrator owns every
// volume and shares it with one user in turn, and every user may read SHARE.
#include <csignal>
#include <cstdio>

#include "common/statements/delegation.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/key_sharing.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius {
namespace {

std::string user_name(size_t number) { return fmt::format("user{}", number); }

// The user's private key is thrown away.
Status enrol_user(const Env& env, const Profile& admin, LhashLine& lhashd,
                  const std::string& name) {
  const Credentials invite{admin.credentials.site, Identity::generate(env.random)};
  const PublicKey& sponsor = invite.identity.public_key();
  people::InviteCall invitation;
  invitation.set_name(name);
  invitation.set_invite_key(sponsor.str());
  invitation.set_lifetime_seconds(3600);
  people::InviteReply invited;
  TRY(lhashd.call(people::INVITE, invitation, invited));

  people::JoinCall join;
  join.set_key_claim(
      std::string(KeyClaim::make(invite.site, Identity::generate(env.random), sponsor).bytes()));
  people::Party joined;
  ASSIGN(const auto guest, connect_to_lhashd(env, invite, admin.lhashd));
  return guest->call(people::JOIN, join, joined);
}

Status populate(std::span<const std::string> arguments) {
  if (arguments.size() != 4) {
    return fail(Errc::kInvalid, "usage: safius-bench-populate PROFILE USERS VOLUMES SHARE");
  }
  const size_t users = std::stoul(arguments[1]);
  const size_t volumes = std::stoul(arguments[2]);
  const Env env = system_env();
  ASSIGN(const Profile admin, Profile::load(env.disk, arguments[0]));
  ASSIGN(const auto manager, VolumeManager::start(env, admin, "safius-bench-populate"));
  ASSIGN(const auto lhashd, connect_to_lhashd(env, admin.credentials, admin.lhashd));
  const KeySharing sharing{*lhashd, admin.credentials, env.random};

  ASSIGN(const Filegroup share, manager->find_filegroup(arguments[3]));
  for (size_t i = 0; i < users; ++i) {
    TRY(enrol_user(env, admin, *lhashd, user_name(i)));
    TRY(sharing.set_member(share.id, user_name(i), Access::kRead));
  }
  for (size_t i = 0; i < volumes; ++i) {
    ASSIGN(const Filegroup volume,
           manager->create_filegroup(fmt::format("volume{}", i), FilegroupKind::kVolume,
                                     kVolumeRecordBytes, kMiB, {}));
    TRY(sharing.set_member(volume.id, user_name(i % users), Access::kWrite));
  }
  return manager->close();
}

}  // namespace
}  // namespace safius

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const safius::Status status = safius::populate(std::vector<std::string>(argv + 1, argv + argc));
  if (!status) fmt::print(stderr, "safius-bench-populate: {}\n", status.error().message);
  return status ? safius::kExitSuccess : safius::kExitFailure;
}
