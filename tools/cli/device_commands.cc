#include "tools/cli/device_commands.h"

#include <array>
#include <cstdlib>
#include <filesystem>

#include "common/service/config_file.h"
#include "common/service/supervisor.h"
#include "common/text.h"
#include "fs/mount_options.h"
#include "nbd_volmgr/people/own_key.h"
#include "nbd_volmgr/profile_directory.h"
#include "tools/device/attach.h"
#include "tools/site/mount_process.h"

namespace safius::tools {
namespace {

constexpr const char* kServiceProfile = "/var/lib/safius/profiles/default";

void bind_checked_name(Invocation& call, const char* what, std::string* name) {
  call.options().custom(
      what,
      [what, name](std::string_view text) {
        *name = text;
        return check_name(what, text);
      },
      fmt::format("the {} (default: NAME)", what));
}

void bind_export(Invocation& call, ExportRequest& request) {
  call.takes_profile();
  call.options().custom(
      "options,o", [&request](std::string_view list) { return request.add_options(list); },
      "ro, snapshot=NAME, and settings such as cache-size=64M, with commas between");
  request.metrics_listen.bind(call.options());
}

Status complete_export(const Invocation& call, ExportRequest& request) {
  ASSIGN(request.profile, call.profile_directory());
  TRY(ProfileConfig::read(system_disk(), request.profile));
  request.acting_user = call.acting_user();
  request.passphrase_file = call.passphrase_file();
  return check_name("volume", request.volume);
}

// Parses the command line and then the unit's file, which need not exist unless it was named.
// Returns NAME.
Result<std::string> parse_service(Invocation& call, std::string_view kind) {
  std::string file;
  call.options().path(
      "config", &file,
      fmt::format("a file of these options (default: /etc/safius/{}-NAME.conf)", kind));
  call.set_profile(kServiceProfile);
  ASSIGN(const auto operands, call.parse());
  TRY(check_name(kind, operands[0]));
  const bool is_named = !file.empty();
  if (!is_named) file = fmt::format("/etc/safius/{}-{}.conf", kind, operands[0]);
  if (std::error_code error; is_named || exists(std::filesystem::symlink_status(file, error))) {
    TRY(read_config_file(call.options(), std::string(file)));
  }
  return operands[0];
}

Status attach_and_report(const Invocation& call, ExportRequest& request, const std::string& device,
                         Linking linking) {
  TRY(complete_export(call, request));
  TRY(prepare_to_attach());
  // nbdkit has no terminal to ask on.
  PassphraseSource passphrase(request.passphrase_file);
  TRY(open_profile(system_env(), request.profile, passphrase));

  // Otherwise the plugin would report readiness before there is a device.
  const char* const variable = std::getenv("NOTIFY_SOCKET");
  const std::string supervisor = variable != nullptr ? variable : "";
  unsetenv("NOTIFY_SOCKET");
  ASSIGN(const Attachment attached, attach(request, device, passphrase.known(), linking));
  if (!supervisor.empty()) setenv("NOTIFY_SOCKET", supervisor.c_str(), 1);
  announce_successor(attached.server);
  print(attached.device + "\n");
  return {};
}

Status run_attach(Invocation& call) {
  ExportRequest request;
  bind_export(call, request);
  ASSIGN(const auto operands, call.parse());
  request.volume = operands[0];
  if (operands.size() > 1) TRY(check_device_path(operands[1]));
  return attach_and_report(call, request, operands.size() > 1 ? operands[1] : "", Linking::kIfFree);
}

Status run_detach(Invocation& call) {
  bool force = false;
  call.options().flag("force", &force, "sync and detach even if the device is mounted");
  ASSIGN(const auto operands, call.parse());
  return detach(operands[0], force);
}

Status run_mount_service(Invocation& call) {
  MountJob job{.foreground = true};
  std::string directory;
  std::vector<std::string> option_lists;
  call.takes_profile();
  bind_checked_name(call, "share", &job.request.share);
  call.options().path("directory", &directory, "where to mount (default: /srv/safius/NAME)");
  call.options().custom(
      "options,o",
      [&option_lists](std::string_view list) -> Status {
        Settings scratch;
        for (const std::string_view option : split(list, ',')) {
          if (!option.starts_with("snapshot=")) TRY(fs::parse_mount_options(option, scratch));
        }
        option_lists.emplace_back(list);
        return {};
      },
      "mount flags and settings, with commas between");
  job.metrics_listen.bind(call.options());
  ASSIGN(const std::string name, parse_service(call, "mount"));
  if (!call.options().given("share")) job.request.share = name;
  if (directory.empty()) directory = "/srv/safius/" + name;
  ASSIGN(Profile profile, call.user_or_host_profile());
  // If this fails, mounting gives the reason.
  std::error_code error;
  std::filesystem::create_directories(directory, error);
  TRY(job.set_target(directory, option_lists));
  return run_mount_job(std::move(profile), job);
}

Status run_export_service(Invocation& call) {
  ExportRequest request;
  std::string socket;
  bind_export(call, request);
  bind_checked_name(call, "volume", &request.volume);
  call.options().path("socket", &socket,
                      "where to listen (default: /run/safius/exports/NAME/nbd.sock)");
  ASSIGN(const std::string name, parse_service(call, "export"));
  if (request.volume.empty()) request.volume = name;
  if (socket.empty()) socket = fmt::format("/run/safius/exports/{}/nbd.sock", name);
  TRY(complete_export(call, request));
  return become_export(request, socket);
}

Status run_attach_service(Invocation& call) {
  ExportRequest request;
  std::string device;
  bind_export(call, request);
  call.options().custom(
      "device",
      [&device](std::string_view path) {
        device = path;
        return check_device_path(path);
      },
      "a /dev/nbdN (default: the first free one)");
  ASSIGN(request.volume, parse_service(call, "attach"));
  return attach_and_report(call, request, device, Linking::kRequired);
}

constexpr std::array<Command, 5> kDeviceCommands = {{
    {"attach", "NAME [DEVICE]", "Attach a volume as a /dev/nbdN, and print the device", run_attach},
    {"detach", "DEVICE", "Commit everything and detach a device", run_detach},
    {"service mount", "NAME", "What the unit safius-mount@NAME runs", run_mount_service},
    {"service export", "NAME", "What the unit safius-export@NAME runs", run_export_service},
    {"service attach", "NAME", "What the unit safius-attach@NAME runs", run_attach_service},
}};

}  // namespace

std::span<const Command> device_commands() { return kDeviceCommands; }

}  // namespace safius::tools
