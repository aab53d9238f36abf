#include "tools/site/maintenance.h"

#include "common/text.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/volume.h"
#include "tools/site/server_link.h"
#include "tools/site/status.h"

namespace safius::tools {

Status with_fileserver(const Profile& profile, const std::string& job, const FileserverWork& work) {
  const Env env = system_env();
  ASSIGN(const auto manager, VolumeManager::start(env, profile, job));
  const Status worked = work(*manager);
  const Status closed = manager->close();
  return worked ? closed : worked;
}

Status resize_volume(VolumeManager& manager, const std::string& name, uint64_t size,
                     bool may_shrink) {
  ASSIGN(const auto volume, Volume::open(manager, name, true));
  if (size < volume->size() && !may_shrink) {
    return fail(Errc::kDenied,
                "shrinking volume {} from {} to {} would lose the data past the new end; add "
                "--shrink to do so",
                quote(name), format_size(volume->size()), format_size(size));
  }
  TRY(volume->resize(size));
  return volume->flush();
}

Result<Collected> collect_garbage(const Profile& profile) {
  TRY(with_fileserver(profile, "safius-admin gc", &VolumeManager::settle));
  const Env env = system_env();
  // A rolled-back store is evidence, so it stays as it was found.
  TRY(query_status(env, profile, kAnswerTimeout).verdict());
  ASSIGN(const auto link,
         connect_to(env, profile.credentials, profile.storaged, env.clock.now() + kAnswerTimeout));
  storage::CompactReply compacted;
  TRY(link->call(storage::COMPACT, storage::CompactCall(), compacted));
  storage::StatusReply after;
  TRY(link->call(storage::STATUS, storage::StatusCall(), after));
  return Collected{compacted.returned_bytes(), after.blocks(), after.pack_bytes()};
}

}  // namespace safius::tools
