#include "fs/mount.h"

#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "common/log.h"
#include "common/os/interrupt.h"
#include "common/os/process.h"
#include "common/text.h"
#include "fs/directory_page.h"
#include "fs/fuse/session.h"

namespace safius {
namespace {

Status check_mount_point(const Profile& profile, const std::string& directory) {
  ASSIGN(const MountState state, mount_state(directory));
  if (state == MountState::kAlive) {
    return fail(Errc::kBusy, "SAFIUS is already mounted on {}", quote(directory));
  }
  if (state == MountState::kDead) TRY(unmount(directory));

  std::error_code error;
  if (!std::filesystem::is_directory(directory, error)) {
    return fail(Errc::kNotFound, "{} is not a directory; make it first", quote(directory));
  }
  // The mount would wait for itself when it next opened its log.
  const std::filesystem::path inside =
      std::filesystem::relative(profile.directory, directory, error);
  if (!inside.empty() && *inside.begin() != "..") {
    return fail(Errc::kInvalid,
                "a mount on {} would hide its own profile; choose another directory",
                quote(directory));
  }
  return {};
}

Result<InodeNumber> find_root(VolumeManager& manager, const std::string& share) {
  if (share == kMainShare) TRY(create_main_share(manager));
  ASSIGN(const Filegroup filegroup, manager.find_filegroup(share));
  if (filegroup.kind != FilegroupKind::kShare) {
    return fail(Errc::kInvalid, "{} is a volume, not a share; use `safius attach`", quote(share));
  }
  return filegroup.top;
}

// Waits for the servers for as long as it takes, or until a stop signal is overdue.
Status commit_and_close(VolumeManager& manager) {
  const Status flushed = manager.flush();
  if (!flushed && flushed.error().code == Errc::kInterrupted) {
    return fail(
        Errc::kUnavailable,
        "the latest changes were not committed, because a server did not answer within {} s "
        "of the signal to stop; what was synced before is safe",
        fs::kCommitPatience.count());
  }
  const Status closed = manager.close();
  if (!flushed) return fail(flushed.error(), "the latest changes were not committed");
  if (!closed) {
    log::warning("everything is committed, and the next mount will finish tidying up: {}",
                 closed.error().message);
  }
  return {};
}

}  // namespace

Status create_main_share(VolumeManager& manager) {
  const std::string name(kMainShare);
  const Result<Filegroup> found = manager.find_filegroup(name);
  if (found) return {};
  if (found.error().code != Errc::kNotFound) return Failure(found.error());

  const auto shape_root = [&manager](Update& update, Inode& root) {
    const WallTime now = manager.env().clock.wall_time();
    root.edit_attributes(update) = {.mode = S_IFDIR | 0755,
                                    .uid = getuid(),
                                    .gid = getgid(),
                                    .links = 2,
                                    .accessed = now,
                                    .modified = now,
                                    .changed = now,
                                    .parent = root.number(),
                                    .name_key = manager.env().random.make<SipKey>()};
  };
  const Result<Filegroup> made =
      manager.create_filegroup(name, FilegroupKind::kShare, fs::kPageBytes, 0, shape_root);
  if (made || made.error().code == Errc::kExists) return {};
  return Failure(made.error());
}

Status serve_mount(Profile profile, const MountRequest& request,
                   const std::function<void()>& on_ready) {
  fs::SessionOptions options{.directory = request.directory, .source = profile.directory};
  ASSIGN(options.flags, fs::parse_mount_options(request.options, profile.settings));
  TRY(check_mount_point(profile, request.directory));

  prepare_daemon();
  tune_allocator();
  const Env env = system_env();
  fs::StopSignal stop(env.clock);
  const InterruptScope patience([&stop] { return stop.is_overdue(); });
  ASSIGN(const std::unique_ptr<VolumeManager> manager,
         VolumeManager::start(env, profile, "mount " + request.directory));

  const Status served = find_root(*manager, request.share).and_then([&](InodeNumber root) {
    options.root = root;
    return fs::run_session(*manager, options, stop, on_ready);
  });
  const Status closed = commit_and_close(*manager);
  return served ? closed : served;
}

}  // namespace safius
