#include "tools/cli/site_commands.h"

#include <array>

#include "common/text.h"
#include "tools/cli/reports.h"
#include "tools/site/mount_process.h"
#include "tools/site/status.h"
#include "tools/site/up_down.h"

namespace safius::tools {
namespace {

void bind_timeout(Invocation& call, Duration* timeout) {
  call.options().duration("timeout", timeout, "how long to wait for a process (default: 2m)");
}

Status run_up(Invocation& call) {
  UpRequest request;
  bool no_mount = false;
  call.options().flag("no-mount", &no_mount, "start the servers only");
  call.options().text("storage", &request.storage,
                      "for a new site's encrypted data: a directory, or s3://BUCKET/PREFIX");
  bind_timeout(call, &request.timeout);
  call.takes_passphrase();
  call.takes_json();
  ASSIGN(const auto operands, call.parse());
  if (call.options().given("storage") && request.storage.empty()) {
    return fail(Errc::kInvalid, "--storage is empty; name a directory or a bucket");
  }
  request.mount = !no_mount;
  request.passphrase_file = call.passphrase_file();
  ASSIGN(const SiteLayout site, SiteLayout::at(operands[0]));
  ASSIGN(const UpReport report, bring_up(site, request));
  print(render(site, report, call.json()));
  return {};
}

Status run_down(Invocation& call) {
  Duration timeout = kDefaultTimeout;
  bind_timeout(call, &timeout);
  call.takes_passphrase();
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const SiteLayout site, SiteLayout::at(operands[0]));
  return bring_down(site, timeout, call.passphrase_file());
}

Status run_status(Invocation& call) {
  Duration timeout = kAnswerTimeout;
  call.takes_profile();
  call.options().duration("timeout", &timeout, "how long to wait for a server (default: 10s)");
  call.takes_json();
  TRY(call.parse());
  ASSIGN(const Profile profile, call.profile());
  const SiteStatus status = examine_site(system_env(), profile, timeout);
  print(render(status, call.json()));
  return status.verdict();
}

Status run_mount(Invocation& call) {
  MountJob job;
  std::vector<std::string> option_lists;
  call.takes_profile();
  call.options().flag("foreground,f", &job.foreground, "do not detach; log to standard error");
  call.options().text("share", &job.request.share, "the share to mount (default: main)");
  call.options().text("snapshot", &job.request.snapshot, "mount this snapshot, read-only");
  call.options().path("pid-file", &job.pid_file, "write the process id here, and lock the file");
  call.options().path("log-file", &job.log_file, "log here (default: in the profile's logs/)");
  call.options().text("log-level", &job.log_level, "debug, info (default), warning or error");
  call.options().texts("options,o", &option_lists, "mount flags and settings, with commas between");
  ASSIGN(const auto operands, call.parse());
  if (call.options().given("snapshot")) TRY(check_name("snapshot", job.request.snapshot));
  TRY(job.set_target(operands[0], option_lists));
  if (!job.passphrase_file.empty()) call.use_passphrase_file(job.passphrase_file);
  ASSIGN(Profile profile, call.user_or_host_profile());
  return run_mount_job(std::move(profile), job);
}

Status run_unmount(Invocation& call) {
  bool lazy = false;
  call.options().flag("lazy", &lazy, "detach now even if files are open");
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const std::string directory, locate_mount_point(operands[0]));
  return unmount(directory, lazy);
}

Status mount_for_helper(std::span<const std::string> arguments) {
  MountJob job;
  std::vector<std::string> option_lists;
  std::string type;
  bool fake = false;
  bool ignored = false;
  Options options;
  options.texts("options,o", &option_lists, "");
  options.text("types,t", &type, "");
  options.flag("fake,f", &fake, "");
  for (const char* name : {"sloppy,s", "no-mtab,n", "verbose,v"}) options.flag(name, &ignored, "");
  const auto operands = options.parse_arguments(arguments);
  if (!operands || operands->size() != 2) {
    return fail(Errc::kInvalid, "{}usage: mount.safius PROFILE DIR [-sfnv] [-o OPTIONS]",
                operands ? "" : operands.error().message + "; ");
  }
  TRY(job.set_target(operands->back(), option_lists));
  ASSIGN(Profile profile, load_profile(operands->front(), job.passphrase_file));
  return fake ? Status() : run_mount_job(std::move(profile), job);
}

constexpr std::array<Command, 5> kCommands = {{
    {"up", "SITE", "Create a site if it is new, and start its servers and its mount", run_up},
    {"down", "SITE", "Commit, unmount and stop a site", run_down},
    {"status", "", "Show the state of both servers", run_status},
    {"mount", "DIR", "Mount a share", run_mount},
    {"unmount", "DIR", "Commit everything and unmount", run_unmount},
}};

}  // namespace

std::span<const Command> site_commands() { return kCommands; }

int run_mount_helper(std::span<const std::string> arguments) {
  constexpr int kIncorrectInvocation = 1;
  constexpr int kMountFailure = 32;
  const Status mounted = mount_for_helper(arguments);
  if (mounted) return kExitSuccess;
  complain("mount.safius", mounted.error().message);
  return mounted.error().code == Errc::kInvalid ? kIncorrectInvocation : kMountFailure;
}

}  // namespace safius::tools
