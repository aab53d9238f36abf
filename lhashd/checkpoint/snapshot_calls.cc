#include "lhashd/checkpoint/snapshot_calls.h"

#include <array>

#include "common/wire/snapshot.pb.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/snapshots.h"

namespace safius::lhashd {
namespace {

Result<snapshot::Empty> answer_create(const RoutedCall& routed, const snapshot::NameCall& call) {
  TRY(routed.core.checkpointer->create_snapshot(call.name()));
  return snapshot::Empty();
}

Result<snapshot::Empty> answer_delete(const RoutedCall& routed, const snapshot::NameCall& call) {
  TRY(routed.core.checkpointer->delete_snapshot(call.name()));
  return snapshot::Empty();
}

Result<snapshot::ListReply> answer_list(const RoutedCall& routed, const snapshot::Empty&) {
  std::map<uint32_t, snapshot::ListReply::Snapshot> by_hold;
  for (const auto& [name, row] : routed.core.checkpointer->snapshots().all()) {
    by_hold[row.root.hold].set_name(name);
    by_hold[row.root.hold].set_seconds(row.root.seconds);
  }
  snapshot::ListReply reply;
  for (auto& [hold, listed] : by_hold) *reply.add_snapshots() = std::move(listed);
  return reply;
}

Result<snapshot::Empty> answer_release(const RoutedCall& routed, const snapshot::Empty&) {
  TRY(routed.core.checkpointer->release_space());
  return snapshot::Empty();
}

constexpr std::array<Route, 4> kSnapshotRoutes = {{
    {snapshot::CREATE, "CREATE_SNAPSHOT", Audience::kAdministratorKey, answer_with<answer_create>},
    {snapshot::DELETE, "DELETE_SNAPSHOT", Audience::kAdministratorKey, answer_with<answer_delete>},
    {snapshot::LIST, "LIST_SNAPSHOTS", Audience::kUser, answer_with<answer_list>},
    {snapshot::RELEASE_SPACE, "RELEASE_SPACE", Audience::kUser, answer_with<answer_release>},
}};

}  // namespace

std::span<const Route> snapshot_routes() { return kSnapshotRoutes; }

}  // namespace safius::lhashd
