#include "tools/cli/snapshot_commands.h"

#include <array>

#include "common/text.h"
#include "fs/restore.h"
#include "nbd_volmgr/restore_contents.h"
#include "tools/cli/report_format.h"
#include "tools/people/dates.h"
#include "tools/site/maintenance.h"

namespace safius::tools {
namespace {

Result<std::string> parse_snapshot_name(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  ASSIGN(std::vector<std::string> operands, call.parse());
  TRY(check_name("snapshot", operands[0]));
  return std::move(operands[0]);
}

Status change_snapshot(Invocation& call, std::string_view verb,
                       Status (*change)(const Profile&, const std::string&)) {
  ASSIGN(const std::string name, parse_snapshot_name(call));
  ASSIGN(const Profile profile, call.profile());
  TRY(change(profile, name));
  print(call.json() ? dump({{"name", name}}) : fmt::format("{} snapshot {}.\n", verb, quote(name)));
  return {};
}

Status run_snapshot_create(Invocation& call) {
  return change_snapshot(call, "Created", create_snapshot);
}

Status run_snapshot_delete(Invocation& call) {
  return change_snapshot(call, "Deleted", delete_snapshot);
}

Status run_snapshot_list(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const std::vector<SnapshotInfo> snapshots, list_snapshots(profile));
  Json listed = Json::array();
  std::vector<Row> rows{{"NAME", "TAKEN"}};
  for (const auto& [name, seconds] : snapshots) {
    listed.push_back({{"name", name}, {"taken", format_date(seconds)}});
    rows.push_back({name, format_date(seconds)});
  }
  if (call.json()) {
    print(dump({{"snapshots", listed}}));
  } else {
    print(snapshots.empty() ? "There are no snapshots.\n" : table(rows));
  }
  return {};
}

std::string render_restored(const std::string& share, const Restored& report, bool json) {
  if (json) {
    return dump({{"share", share},
                 {"changed_inodes", report.changed_inodes},
                 {"removed_names", report.removed_names},
                 {"written_bytes", report.written_bytes},
                 {"recreated", report.is_recreated},
                 {"detached", report.is_detached},
                 {"conflicts", report.conflicts},
                 {"conflicting_names", report.conflicting_names}});
  }
  std::string text = fmt::format(
      "Restored share {}: changed {} files and directories, removed {} names and wrote {}.\n",
      quote(share), report.changed_inodes, report.removed_names, format_size(report.written_bytes));
  if (report.is_recreated) text += "It was made anew, so add its members again.\n";
  if (report.is_detached) {
    text += fmt::format(
        "Its old place is taken, gone or not yours to write; reach it with `safius mount --share "
        "{}`, or clear the way and run this again.\n",
        share);
  }
  if (report.conflicts > 0) {
    text += fmt::format("Other shares are in the way of {} names, which stay as they are:\n",
                        report.conflicts);
  }
  for (const std::string& name : report.conflicting_names) text += fmt::format("  {}\n", name);
  return text;
}

// Returns the report.
Result<std::string> restore_named(VolumeManager& snapshot, VolumeManager& live,
                                  const std::string& share, const std::string& volume, bool json) {
  if (!share.empty()) {
    ASSIGN(const Restored report, restore_share(snapshot, live, share));
    return render_restored(share, report, json);
  }
  ASSIGN(const uint64_t written, restore_volume(snapshot, live, volume));
  if (json) return dump({{"volume", volume}, {"written_bytes", written}});
  return fmt::format("Restored volume {}: wrote {}.\n", quote(volume), format_size(written));
}

Status run_snapshot_restore(Invocation& call) {
  std::string share;
  std::string volume;
  call.options().text("share", &share, "the share to restore");
  call.options().text("volume", &volume, "the volume to restore");
  ASSIGN(const std::string name, parse_snapshot_name(call));
  if (call.options().given("share") == call.options().given("volume")) {
    return fail(Errc::kInvalid, "say what to restore, with either --share or --volume");
  }
  TRY(check_name("share or volume", share + volume));
  ASSIGN(const Profile profile, call.profile());
  Profile viewing = profile;
  viewing.snapshot = name;
  const std::string job = "safius-admin snapshot restore";
  std::string report;
  TRY(with_fileserver(viewing, job, [&](VolumeManager& snapshot) {
    return with_fileserver(profile, job, [&](VolumeManager& live) -> Status {
      ASSIGN(report, restore_named(snapshot, live, share, volume, call.json()));
      return {};
    });
  }));
  print(report);
  return {};
}

constexpr std::array<Command, 4> kSnapshotCommands = {{
    {"snapshot create", "NAME", "Keep the whole site as it is now", run_snapshot_create},
    {"snapshot list", "", "List the snapshots", run_snapshot_list},
    {"snapshot restore", "NAME", "Make a share or a volume what it was in a snapshot",
     run_snapshot_restore},
    {"snapshot delete", "NAME", "Delete a snapshot and free what only it kept",
     run_snapshot_delete},
}};

}  // namespace

std::span<const Command> snapshot_commands() { return kSnapshotCommands; }

}  // namespace safius::tools
