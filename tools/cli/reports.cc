#include "tools/cli/reports.h"

#include "common/text.h"
#include "tools/cli/finding_reports.h"
#include "tools/people/dates.h"

namespace safius::tools {
namespace {

// The figures of a server that did not answer are null.
Json server_json(const ServerStatus& server,
                 std::initializer_list<std::pair<const char*, uint64_t>> figures) {
  Json report = {{"endpoint", printable(server.endpoint)},
                 {"reachable", !server.error},
                 {"error", text_or_null(server.error ? server.error->message : "")},
                 {"fault", text_or_null(server.fault)}};
  for (const auto& [name, value] : figures) report[name] = server.error ? Json() : Json(value);
  return report;
}

Json storaged_json(const StoragedStatus& storaged) {
  return server_json(storaged, {{"sequence", storaged.sequence},
                                {"blocks", storaged.blocks},
                                {"block_bytes", storaged.block_bytes},
                                {"references", storaged.references},
                                {"packs", storaged.packs},
                                {"pack_bytes", storaged.pack_bytes},
                                {"capacity_bytes", storaged.capacity_bytes},
                                {"available_bytes", storaged.available_bytes},
                                {"held_blocks", storaged.held_blocks},
                                {"held_bytes", storaged.held_bytes},
                                {"checkpoint_bytes", storaged.checkpoint_bytes},
                                {"evidence_bytes", storaged.evidence_bytes}});
}

Json date_or_null(uint64_t seconds) { return seconds == 0 ? Json() : Json(format_date(seconds)); }

std::string date_or_never(uint64_t seconds) {
  return seconds == 0 ? "never" : format_date(seconds);
}

Json lhashd_json(const LhashdStatus& lhashd) {
  Json report = server_json(lhashd, {{"inodes", lhashd.inodes},
                                     {"orphans", lhashd.orphans},
                                     {"grants", lhashd.grants},
                                     {"lock_calls", lhashd.lock_calls},
                                     {"commits", lhashd.commits},
                                     {"signatures", lhashd.signatures},
                                     {"evidence_bytes", lhashd.evidence_bytes},
                                     {"sealed_sequence", lhashd.sealed_sequence},
                                     {"open_findings", lhashd.open_findings},
                                     {"open_verdicts", lhashd.open_verdicts}});
  report["last_prune"] = date_or_null(lhashd.last_prune);
  report["last_audit"] = date_or_null(lhashd.last_audit);
  report["last_checkpoint"] = date_or_null(lhashd.last_checkpoint);
  Json& fileservers = report["fileservers"] = Json::array();
  for (const FileserverStatus& fileserver : lhashd.fileservers) {
    fileservers.push_back({{"id", fileserver.id},
                           {"user", printable(fileserver.user)},
                           {"label", printable(fileserver.label)},
                           {"state", fileserver.state},
                           {"fault", text_or_null(fileserver.fault)},
                           {"locks", fileserver.locks},
                           {"last_txid", fileserver.last_txid}});
  }
  return report;
}

std::string status_json(const SiteStatus& status) {
  Json problems = Json::array();
  for (const Error& problem : status.problems) problems.push_back(printable(problem.message));
  return dump({{"site", status.site.hex()},
               {"user", text_or_null(status.lhashd.user)},
               {"healthy", status.problems.empty()},
               {"storaged", storaged_json(status.storaged)},
               {"lhashd", lhashd_json(status.lhashd)},
               {"findings", findings_json(status.findings)},
               {"problems", problems}});
}

std::string fileserver_table(const std::vector<FileserverStatus>& fileservers) {
  std::vector<Row> rows = {{"FILESERVER", "USER", "STATE", "LOCKS", "LABEL"}};
  for (const FileserverStatus& one : fileservers) {
    rows.push_back({std::to_string(one.id), one.user, one.fault.empty() ? one.state : "stuck",
                    std::to_string(one.locks), one.label});
  }
  return table(rows);
}

std::string status_text(const SiteStatus& status) {
  const StoragedStatus& storaged = status.storaged;
  const LhashdStatus& lhashd = status.lhashd;
  const auto reach = [](const ServerStatus& server) {
    const char* const answering = server.fault.empty() ? "up" : "stuck";
    return fmt::format("{} at {}", server.error ? "unreachable" : answering, server.endpoint);
  };
  std::vector<Row> rows = {{"Site:", status.site.hex()},
                           {"Health:", status.problems.empty() ? "healthy" : "NOT healthy"},
                           {"storaged:", reach(storaged)},
                           {"lhashd:", reach(lhashd)}};
  if (!storaged.error) {
    rows.push_back(
        {"Blocks:", fmt::format("{} ({})", storaged.blocks, format_size(storaged.block_bytes))});
    rows.push_back(
        {"Packs:", fmt::format("{} ({})", storaged.packs, format_size(storaged.pack_bytes))});
    rows.push_back({"Held:", fmt::format("{} for snapshots and recovery, and {} of checkpoints",
                                         format_size(storaged.held_bytes),
                                         format_size(storaged.checkpoint_bytes))});
    rows.push_back({"Free:", fmt::format("{} of {}", format_size(storaged.available_bytes),
                                         format_size(storaged.capacity_bytes))});
  }
  if (!lhashd.error) {
    rows.push_back({"Inodes:", std::to_string(lhashd.inodes)});
    rows.push_back({"Evidence:", fmt::format("{} signatures ({})", lhashd.signatures,
                                             format_size(lhashd.evidence_bytes))});
    rows.push_back({"Last prune:", date_or_never(lhashd.last_prune)});
    rows.push_back({"Last audit:", date_or_never(lhashd.last_audit)});
    rows.push_back({"Last checkpoint:", date_or_never(lhashd.last_checkpoint)});
    rows.push_back({"Open findings:", std::to_string(lhashd.open_findings)});
    rows.push_back({"User:", lhashd.user});
  }
  return table(rows) +
         (lhashd.fileservers.empty() ? "" : "\n" + fileserver_table(lhashd.fileservers)) +
         findings_text(status.findings);
}

}  // namespace

std::string render(const SiteLayout& site, const UpReport& report, bool json) {
  if (json) {
    return dump({{"site", printable(site.root)},
                 {"created", report.created},
                 {"started", report.started},
                 {"profile", printable(site.profile())},
                 {"mount", text_or_null(report.mounted ? site.mount_point() : "")}});
  }
  std::vector<Row> rows = {{"Site:", site.root + (report.created ? " (new)" : "")},
                           {"Profile:", site.profile()}};
  if (report.mounted) rows.push_back({"Mount:", site.mount_point()});
  return table(rows);
}

std::string render(const SiteStatus& status, bool json) {
  return json ? status_json(status) : status_text(status);
}

std::string render(const std::vector<VolumeInfo>& volumes, bool json) {
  Json listed = Json::array();
  std::vector<Row> rows = {{"NAME", "SIZE", "ALLOCATED", "BLOCK", "COMPRESSION", "HOLDER"}};
  for (const VolumeInfo& volume : volumes) {
    const bool intact = volume.damage.empty();
    const auto number = [&](uint64_t bytes) { return intact ? Json(bytes) : Json(); };
    const auto size = [&](uint64_t bytes) { return intact ? format_size(bytes) : "damaged"; };
    const std::string codec(safius::name_of(volume.filegroup.codec));
    const std::string& holder = volume.filegroup.holder;
    listed.push_back({{"name", printable(volume.filegroup.name)},
                      {"size", number(volume.size)},
                      {"allocated_bytes", number(volume.allocated_bytes)},
                      {"block_size", number(volume.block_bytes)},
                      {"compression", codec},
                      {"holder", text_or_null(holder)}});
    if (!intact) listed.back()["damage"] = printable(volume.damage);
    rows.push_back({volume.filegroup.name, size(volume.size), size(volume.allocated_bytes),
                    size(volume.block_bytes), codec, holder.empty() ? "-" : holder});
  }
  if (json) return dump({{"volumes", listed}});
  return volumes.empty() ? "No volumes. Make one with 'safius-admin volume create NAME SIZE'.\n"
                         : table(rows);
}

std::string render(const Collected& collected, bool json) {
  if (json) {
    return dump({{"returned_bytes", collected.returned_bytes},
                 {"blocks", collected.blocks},
                 {"pack_bytes", collected.pack_bytes}});
  }
  return fmt::format("Returned {} to the disk. The store now takes {}.\n",
                     format_size(collected.returned_bytes), format_size(collected.pack_bytes));
}

std::string render_volume_change(std::string_view verb, const std::string& name, uint64_t size,
                                 bool json) {
  if (json) return dump({{"name", name}, {"size", size}});
  return fmt::format("{} volume {} ({}).\n", verb, name, format_size(size));
}

std::string render_transfer(std::string_view verb, const std::string& name,
                            const CopyTotals& totals, bool json) {
  if (json) {
    return dump({{"name", name},
                 {"size", totals.size},
                 {"data_bytes", totals.data_bytes},
                 {"hole_bytes", totals.hole_bytes}});
  }
  return fmt::format("{} volume {}: {} of data and {} of holes.\n", verb, name,
                     format_size(totals.data_bytes), format_size(totals.hole_bytes));
}

}  // namespace safius::tools
