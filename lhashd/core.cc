#include "lhashd/core.h"

#include "common/text.h"

namespace safius::lhashd {

Core::Core(const Env& environment, const Config& settings, const Credentials& credentials,
           Journal& stable_storage)
    : env(environment),
      config(settings),
      self(credentials),
      journal(stable_storage),
      evidence(journal),
      rules(self, env.clock, journal),
      incidents(env.clock, journal),
      mounts(journal, changed),
      sender(env, self, {"storaged", config.storaged, config.storaged_key}, journal, rules,
             evidence) {}

Result<std::shared_ptr<Mount>> attached_mount(const Connection& connection) {
  if (!connection.mount) return fail(Errc::kInvalid, "this call needs a mount; send ATTACH first");
  if (connection.mount->link != connection.link) {
    return fail(Errc::kUnavailable, "this connection no longer speaks for mount {}; attach again",
                raw(connection.mount->id));
  }
  return connection.mount;
}

Result<std::shared_ptr<Mount>> reclaimed_mount(Core& core, const Connection& connection) {
  ASSIGN(auto mount, attached_mount(connection));
  if (!mount->reclaimed) {
    return fail(Errc::kInvalid, "this call must wait for the answer to the last RECLAIM");
  }
  // Such a call shows that the mount has learnt which locks it lost.
  core.mounts.lift_doubt(*mount);
  return mount;
}

void extend_lease(Core& core, Mount& mount) {
  mount.expires = std::max(mount.expires, core.env.clock.now() + mount.lease);
  ++mount.renewals;
}

Access use_filegroup(Core& core, MountId mount, FilegroupId filegroup) {
  Mount& user = core.mounts.at(mount);
  const Access access = core.rules.access(filegroup, user.row.user);
  if (access != Access::kNone) user.used_filegroups.insert(filegroup);
  return access;
}

Status await_rules(Core& core, const Connection& connection, uint64_t incarnation) {
  if (incarnation <= core.sender.granted()) return {};
  const auto outcome = std::make_shared<std::optional<Status>>();
  TRY(core.sender.when_granted(incarnation, [&core, outcome](const Status& status) {
    const std::lock_guard lock(core.mutex);
    *outcome = status;
    core.changed.notify_all();
  }));
  std::unique_lock lock(core.mutex);
  core.changed.wait(lock, [&] { return outcome->has_value() || connection.closed; });
  return outcome->value_or(connection_closed());
}

Failure connection_closed() { return fail(Errc::kUnavailable, "the connection has ended"); }

std::string describe(const Mount& mount) {
  return fmt::format("{} ({})", mount.user_name, printable(mount.row.label));
}

Result<BusyMount> BusyMount::acquire(Core& core, const Connection& connection) {
  std::unique_lock lock(core.mutex);
  while (true) {
    ASSIGN(auto mount, attached_mount(connection));
    if (!std::exchange(mount->busy, true)) return BusyMount(core, std::move(mount));
    core.changed.wait(lock);
  }
}

BusyMount::~BusyMount() {
  if (!mount_) return;
  const std::lock_guard lock(core_.mutex);
  mount_->busy = false;
  core_.changed.notify_all();
}

}  // namespace safius::lhashd
