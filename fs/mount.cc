#include "fs/mount.h"

#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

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
  profile.snapshot = request.snapshot;
  if (!profile.snapshot.empty()) options.flags.read_only = true;
  TRY(check_mount_point(profile, request.directory));

  prepare_daemon();
  tune_allocator();
  const Env env = system_env();
  fs::StopSignal stop(env.clock);
  const InterruptScope patience([&stop] { return stop.is_overdue(); });
  ASSIGN(const std::unique_ptr<fs::Logins> logins,
         fs::Logins::open(env, profile, request.share, "mount " + request.directory, stop));

  const Status served = fs::run_session(*logins, options, on_ready);
  const Status closed = logins->close();
  return served ? closed : served;
}

}  // namespace safius
