#include "tools/cli/recovery_commands.h"

#include <fmt/format.h>

#include <array>
#include <cstdio>

#include "common/text.h"
#include "tools/cli/report_format.h"
#include "tools/people/dates.h"
#include "tools/recovery/acceptance.h"
#include "tools/recovery/rebuilding.h"

namespace safius::tools {
namespace {

using InodeGroups = google::protobuf::RepeatedPtrField<recovery::Inodes>;
using TextList = google::protobuf::RepeatedPtrField<std::string>;

Json inode_groups_json(const InodeGroups& groups) {
  Json all = Json::array();
  for (const recovery::Inodes& group : groups) {
    all.push_back({{"filegroup", group.filegroup()},
                   {"name", text_or_null(group.name())},
                   {"fate", printable(group.fate())},
                   {"count", group.count()},
                   {"inodes", std::vector(group.listed().begin(), group.listed().end())}});
  }
  return all;
}

std::string inode_groups_text(const InodeGroups& groups) {
  std::string text;
  for (const recovery::Inodes& group : groups) {
    const bool is_cut = std::cmp_less(group.listed_size(), group.count());
    text += fmt::format(
        "  {}: {} {}: {}{}\n",
        group.name().empty() ? fmt::format("filegroup {}", group.filegroup()) : quote(group.name()),
        group.count(), printable(group.fate()), fmt::join(group.listed(), " "),
        is_cut ? " ..." : "");
  }
  return text;
}

Json text_list_json(const TextList& lines) {
  Json all = Json::array();
  for (const std::string& line : lines) all.push_back(printable(line));
  return all;
}

std::string indented_lines(const TextList& lines) {
  std::string text;
  for (const std::string& line : lines) text += fmt::format("  {}\n", printable(line));
  return text;
}

std::string headed(std::string_view heading, const std::string& lines) {
  return lines.empty() ? "" : fmt::format("{}:\n{}", heading, lines);
}

std::string recovery_json(const recovery::Recovery& report) {
  Json commits = Json::array();
  for (const auto& lost : report.lost_commits()) {
    commits.push_back({{"mount", lost.mount()}, {"first", lost.first()}, {"last", lost.last()}});
  }
  return dump(
      {{"checkpoint", format_date(report.checkpoint_seconds())},
       {"store_sequence", report.store_sequence()},
       {"seen_sequence", report.seen_sequence() == 0 ? Json() : Json(report.seen_sequence())},
       {"stale", text_or_null(report.staleness())},
       {"lost_commits", commits},
       {"lost_inodes", inode_groups_json(report.inodes())},
       {"kept_rules", text_list_json(report.kept_rules())},
       {"lost_rules", text_list_json(report.lost_rules())},
       {"revived_blocks", report.revived_blocks()},
       {"finding", report.finding()},
       {"set_aside", text_or_null(report.set_aside())}});
}

std::string freshness_text(const recovery::Recovery& report) {
  if (!report.staleness().empty()) return "The store was NOT current: " + report.staleness() + ".";
  if (report.seen_sequence() == 0) {
    return "No `seen` file was at hand, so the store could NOT be checked for a rollback.";
  }
  return fmt::format("The store reaches grant {}, and the latest that was seen is {}.",
                     report.store_sequence(), report.seen_sequence());
}

std::string recovery_text(const recovery::Recovery& report) {
  std::string commits;
  for (const auto& lost : report.lost_commits()) {
    commits += fmt::format("  mount {}: {} to {}\n", lost.mount(), lost.first(), lost.last());
  }
  const std::string losses =
      headed("Commits that fileservers saw after it are lost", commits) +
      headed("Inodes whose later changes are lost", inode_groups_text(report.inodes())) +
      headed("Later rule changes that are lost", indented_lines(report.lost_rules()));
  return fmt::format(
      "Rebuilt lhashd's state from the checkpoint of {}, as finding {} records.\n{}\n{}{}{}"
      "Every key epoch and every open invite has ended.\n"
      "Next: start lhashd, mount again, and run `safius-admin fsck --repair`.\n",
      format_date(report.checkpoint_seconds()), report.finding(), freshness_text(report),
      losses.empty() ? "No commit or rule change after it is known to be lost.\n" : losses,
      headed("Later rule changes that stay in force", indented_lines(report.kept_rules())),
      report.set_aside().empty()
          ? ""
          : fmt::format("The old state is in {}.\n", quote(report.set_aside())));
}

std::string acceptance_json(const AcceptedLoss& accepted) {
  const recovery::Acceptance& report = accepted.acceptance;
  Json problems = Json::array();
  for (const fsck::Problem& problem : accepted.repair.problems) {
    problems.push_back({{"kind", fsck::name_of(problem.flaw)},
                        {"filegroup", text_or_null(problem.filegroup)},
                        {"inode", raw(problem.inode)},
                        {"path", text_or_null(problem.path)},
                        {"repaired", problem.is_repaired}});
  }
  return dump({{"findings", std::vector(report.findings().begin(), report.findings().end())},
               {"restarted", report.restart_sequence() != 0},
               {"lost_blocks", report.lost_blocks()},
               {"lost_bytes", report.lost_bytes()},
               {"skipped_links", report.skipped_links()},
               {"inodes", inode_groups_json(report.inodes())},
               {"lost_filegroups", text_list_json(report.lost_filegroups())},
               {"lost_snapshots", text_list_json(report.lost_snapshots())},
               {"damaged_snapshots", text_list_json(report.damaged_snapshots())},
               {"problems", problems}});
}

std::string acceptance_text(const AcceptedLoss& accepted) {
  const recovery::Acceptance& report = accepted.acceptance;
  return fmt::format(
      "Accepted findings {}; `safius-admin dispute list --proofs DIR` saves their proofs.\n"
      "Wrote off {} blocks ({}).\n{}{}{}{}{}{}",
      fmt::join(report.findings(), " "), report.lost_blocks(), format_size(report.lost_bytes()),
      headed("Inodes", inode_groups_text(report.inodes())),
      headed("Shares and volumes that are lost", indented_lines(report.lost_filegroups())),
      headed("Snapshots that are lost", indented_lines(report.lost_snapshots())),
      headed("Snapshots that lack blocks", indented_lines(report.damaged_snapshots())),
      fsck::to_text(accepted.repair),
      report.restart_sequence() == 0
          ? ""
          : fmt::format("The chain has restarted without {} of its links, and every fileserver "
                        "was cut off: mount again.\n",
                        report.skipped_links()));
}

Status run_recover(Invocation& call) {
  std::string config_file;
  lhashd::RecoveryRequest request;
  Options& options = call.options();
  options.path("config", &config_file, "lhashd's configuration file");
  options.texts("seen", &request.seen_files, "a profile's `seen` file; may be repeated");
  options.flag("force", &request.replaces_sound_state, "replace a state that seems sound");
  options.flag("stale-store", &request.accepts_stale_store,
               "go on although the store is behind what was seen");
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  if (config_file.empty()) return fail(Errc::kInvalid, "add --config with lhashd's file");
  ASSIGN(const std::string profile, call.names_profile() ? call.profile_directory() : "");
  ASSIGN(const recovery::Recovery report, rebuild_lhashd(config_file, profile, std::move(request)));
  print(call.json() ? recovery_json(report) : recovery_text(report));
  return {};
}

Status run_accept_loss(Invocation& call) {
  bool allows_unproven = false;
  call.options().flag("unproven", &allows_unproven, "also accept findings that have no proof");
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const AcceptedLoss accepted, accept_loss(system_env(), profile, allows_unproven));
  print(call.json() ? acceptance_json(accepted) : acceptance_text(accepted));
  // run_program() reports a failed write.
  return std::fflush(stdout) == 0 ? end_acceptance(system_env(), profile) : Status();
}

constexpr std::array<Command, 2> kRecoveryCommands = {{
    {"recover", "", "Rebuild a lost lhashd from its key and the store", run_recover},
    {"accept-loss", "", "Give up what the store has provably lost, and carry on", run_accept_loss},
}};

}  // namespace

std::span<const Command> recovery_commands() { return kRecoveryCommands; }

}  // namespace safius::tools
