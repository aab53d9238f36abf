#include "tools/site/maintenance.h"

#include "common/text.h"
#include "common/wire/snapshot.pb.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/volume.h"
#include "tools/site/server_link.h"
#include "tools/site/status.h"

namespace safius::tools {
namespace {

// Waits for as long as the work takes.
template <typename Reply>
Result<Reply> call_once(const Profile& profile, const Peer& server, uint16_t method,
                        const Message& call) {
  const Env env = system_env();
  ASSIGN(const auto link,
         connect_to(env, profile.credentials, server, env.clock.now() + kAnswerTimeout));
  Reply reply;
  TRY(link->call(method, call, reply));
  return reply;
}

Status call_with_name(const Profile& profile, uint16_t method, const std::string& name) {
  snapshot::NameCall call;
  call.set_name(name);
  TRY(call_once<snapshot::Empty>(profile, profile.lhashd, method, call));
  return {};
}

Result<storage::CompactReply> compact_store(const Profile& profile) {
  return call_once<storage::CompactReply>(profile, profile.storaged, storage::COMPACT,
                                          storage::CompactCall());
}

}  // namespace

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
  // A rolled-back store is evidence, so it stays as it was found.
  TRY(query_status(system_env(), profile, kAnswerTimeout).verdict());
  TRY(call_once<snapshot::Empty>(profile, profile.lhashd, snapshot::RELEASE_SPACE,
                                 snapshot::Empty()));
  ASSIGN(const auto compacted, compact_store(profile));
  ASSIGN(const auto after, call_once<storage::StatusReply>(profile, profile.storaged,
                                                           storage::STATUS, storage::StatusCall()));
  return Collected{compacted.returned_bytes(), after.blocks(), after.pack_bytes()};
}

Status create_snapshot(const Profile& profile, const std::string& name) {
  return call_with_name(profile, snapshot::CREATE, name);
}

Status delete_snapshot(const Profile& profile, const std::string& name) {
  TRY(call_with_name(profile, snapshot::DELETE, name));
  TRY(compact_store(profile));
  return {};
}

Result<std::vector<SnapshotInfo>> list_snapshots(const Profile& profile) {
  ASSIGN(const auto reply, call_once<snapshot::ListReply>(profile, profile.lhashd, snapshot::LIST,
                                                          snapshot::Empty()));
  std::vector<SnapshotInfo> snapshots;
  for (const auto& each : reply.snapshots()) {
    snapshots.push_back({printable(each.name()), each.seconds()});
  }
  return snapshots;
}

}  // namespace safius::tools
