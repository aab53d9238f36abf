#include "tools/cli/fsck_commands.h"

#include <array>
#include <charconv>

#include "common/statements/grant.h"
#include "common/text.h"
#include "common/wire/repair.pb.h"
#include "tools/cli/finding_reports.h"
#include "tools/cli/ledger_commands.h"
#include "tools/cli/progress.h"
#include "tools/fsck/inquiries.h"
#include "tools/fsck/paths.h"

namespace safius::tools {
namespace {

constexpr uint64_t kBlocksInspected = 64;

Json inode_or_null(InodeNumber inode) { return raw(inode) == 0 ? Json() : Json(raw(inode)); }

std::string text_of_scalar(const Json& value) {
  return value.is_string() ? value.get<std::string>() : value.is_null() ? "-" : value.dump();
}

// A line for each field of an object, and then a table for each array of objects in it.
std::string text_of_object(const Json& report) {
  std::vector<Row> fields;
  std::string tables;
  for (const auto& [name, value] : report.items()) {
    if (!value.is_array()) {
      fields.push_back({name, text_of_scalar(value)});
    } else if (!value.empty() && value.front().is_object()) {
      std::vector<Row> rows(1);
      for (const auto& column : value.front().items()) rows.front().push_back(column.key());
      for (const Json& item : value) {
        Row& row = rows.emplace_back();
        for (const Json& cell : item) row.push_back(text_of_scalar(cell));
      }
      tables += "\n" + table(rows);
    } else {
      for (const Json& item : value) fields.push_back({name, text_of_scalar(item)});
    }
  }
  return table(fields) + tables;
}

void print_object(const Invocation& call, const Json& report) {
  print(call.json() ? dump(report) : text_of_object(report));
}

Status with_examiner(const Invocation& call, std::string_view job,
                     const std::function<Status(fsck::Examiner&)>& work) {
  ASSIGN(const Profile profile, call.profile());
  return fsck::Examiner::run(system_env(), profile, job, work);
}

Json json_of_check(const fsck::Report& report) {
  Json problems = Json::array();
  for (const fsck::Problem& problem : report.problems) {
    problems.push_back({{"kind", fsck::name_of(problem.flaw)},
                        {"inode", inode_or_null(problem.inode)},
                        {"share", text_or_null(problem.filegroup)},
                        {"path", text_or_null(problem.path)},
                        {"detail", problem.detail},
                        {"repaired", problem.is_repaired}});
  }
  return {{"filegroups", report.filegroups},
          {"inodes", report.inodes},
          {"blocks", report.blocks},
          {"pending_blocks", report.pending_blocks},
          {"found", report.found},
          {"repaired", report.repaired},
          {"freed_blocks", report.freed_blocks},
          {"freed_bytes", report.freed_bytes},
          {"problems", std::move(problems)},
          {"skipped", report.skipped},
          {"barred", report.barred}};
}

Result<fsck::Report> check_with_progress(const Profile& profile, fsck::Options options) {
  ProgressLine progress("fsck");
  options.progress = [&](uint64_t inodes) { progress.show_count(inodes, "inodes"); };
  return fsck::check(system_env(), profile, options);
}

Status run_fsck(Invocation& call) {
  fsck::Options options;
  call.options().flag("repair", &options.repair,
                      "mend what can be mended; fileservers whose leases have lapsed cannot resume "
                      "afterwards");
  TRY(parse_report_command(call));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const fsck::Report report, check_with_progress(profile, options));
  print(call.json() ? dump(json_of_check(report)) : fsck::to_text(report));
  if (!report.has_damage()) return {};
  return fail(Errc::kCorrupt, "{} problems are not repaired; {}", report.found - report.repaired,
              options.repair ? "the report says why"
                             : "`safius-admin dispute tree` names the writer of a bad tree, and "
                               "then `safius-admin fsck --repair` mends what it can");
}

Json json_of_inode(const fsck::InodeFacts& facts) {
  const fsck::InodeRow& row = facts.row;
  Json report = {{"inode", raw(row.number)},
                 {"share", text_or_null(facts.filegroup)},
                 {"filegroup", raw(row.idata.filegroup)},
                 {"incarnation", row.idata.incarnation},
                 {"orphan", row.state != fsck::InodeRow::State::kLive}};
  if (facts.is_readable) {
    const Attributes& attributes = facts.attributes;
    Json xattrs = Json::array();
    for (const std::string& name : facts.xattr_names) xattrs.push_back(printable(name));
    report.update(Json{{"mode", fmt::format("{:06o}", attributes.mode)},
                       {"uid", attributes.uid},
                       {"gid", attributes.gid},
                       {"links", attributes.links},
                       {"parent", inode_or_null(attributes.parent)},
                       {"modified_seconds", attributes.modified.seconds},
                       {"size", facts.size},
                       {"allocated_bytes", facts.allocated_bytes},
                       {"record_bytes", facts.record_bytes},
                       {"inline_bytes", facts.inline_bytes},
                       {"xattrs", std::move(xattrs)}});
  }
  report["faults"] = facts.faults;
  report["block_count"] = facts.block_count;
  report["blocks"] = Json::array();
  constexpr std::array<const char*, 3> kRoles = {"inode", "node", "record"};
  for (const fsck::InodeFacts::Block& block : facts.blocks) {
    report["blocks"].push_back({{"kind", kRoles.at(raw(block.role))},
                                {"offset", block.offset},
                                {"size", block.size},
                                {"address", block.address.hex()}});
  }
  return report;
}

Status run_inspect_inode(Invocation& call) {
  uint64_t most_blocks = kBlocksInspected;
  call.options().number("blocks", &most_blocks, "list this many of its blocks (default: 64)");
  ASSIGN(const auto operands, parse_report_command(call));
  return with_examiner(call, "inspect", [&](fsck::Examiner& examiner) -> Status {
    ASSIGN(const fsck::InodeFacts facts, fsck::inspect_inode(examiner, operands[0], most_blocks));
    print_object(call, json_of_inode(facts));
    if (facts.faults.empty()) return {};
    return fail(Errc::kCorrupt, "inode {} is damaged; run `safius-admin fsck`",
                raw(facts.row.number));
  });
}

Status run_inspect_block(Invocation& call) {
  ASSIGN(const auto operands, parse_report_command(call));
  ASSIGN(const Address address, parse_block_address(operands[0]));
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile&) -> Status {
    fsck::SiteTables tables(lhashd);
    const std::optional<Error> lag = tables.catch_up_if_possible();
    ASSIGN(const fsck::LedgerBlock block, tables.block(address));
    if (block.references.empty() && lag) return Failure(*lag);
    if (block.references.empty()) {
      return fail(Errc::kNotFound, "the ledger has no block {} that this user may see",
                  address.hex());
    }
    Json references = Json::array();
    for (const fsck::LedgerReference& each : block.references) {
      references.push_back({{"inode", raw(each.block.inode)},
                            {"filegroup", raw(each.block.filegroup)},
                            {"count", block.is_held ? 0 : each.count},
                            {"charged", each.charged}});
    }
    print_object(call, {{"address", address.hex()},
                        {"size", block.size},
                        {"held", block.is_held},
                        {"written_off", block.is_written_off},
                        {"up_to_date", !lag},
                        {"references", std::move(references)}});
    return {};
  });
}

Result<Json> json_of_link(const Profile& profile, const repair::GetLinkReply& link) {
  const SiteId& site = profile.credentials.site;
  ASSIGN(const Signed statement, Signed::parse(link.grant()));
  ASSIGN(const Grant grant, Grant::verify(site, profile.storaged.key, statement));
  Json report = {{"sequence", grant.sequence},       {"digest", statement.digest().hex()},
                 {"previous", grant.previous.hex()}, {"rules", grant.rules.hex()},
                 {"subject", grant.subject.hex()},   {"grants", printable(link.summary())}};
  if (link.subject().empty()) return report;
  ASSIGN(const Signed subject, Signed::parse(link.subject()));
  ASSIGN(const Request request, Request::verify(site, subject));
  report["stream"] = request.nonce.hex();
  report["first_count"] = request.first_count;
  for (const auto& [kind, block] : request.operations) {
    report["operations"].push_back({{"kind", kind == OperationKind::kStore ? "store" : "free"},
                                    {"inode", raw(block.inode)},
                                    {"filegroup", raw(block.filegroup)},
                                    {"size", block.size},
                                    {"address", block.address.hex()}});
  }
  return report;
}

Status run_inspect_grant(Invocation& call) {
  ASSIGN(const auto operands, parse_report_command(call));
  const std::string& text = operands[0];
  uint64_t sequence = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), sequence);
  if (parsed.ptr != text.data() + text.size() || sequence == 0) {
    return fail(Errc::kInvalid, "{} is not a grant's number; they start from 1", quote(text));
  }
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile& profile) -> Status {
    repair::GetLinkCall wanted;
    wanted.set_sequence(sequence);
    repair::GetLinkReply link;
    TRY(lhashd.call(repair::GET_LINK, wanted, link));
    ASSIGN(const Json report, json_of_link(profile, link));
    print_object(call, report);
    return {};
  });
}

// The names in JSON, and the words for people.
constexpr std::array<std::pair<const char*, const char*>, 3> kUnplacedReasons = {{
    {"snapshot", "only a snapshot or lhashd's checkpoint keeps it"},
    {"unused", "nothing uses it any more"},
    {"unreadable", "it is in no tree that this user can read"},
}};

Json json_of_affected(const fsck::AffectedFiles& affected) {
  Json report = {{"files", Json::array()}, {"other_blocks", Json::array()}};
  for (const fsck::AffectedFile& file : affected.files) {
    Json ranges = Json::array();
    for (const Extent& range : file.ranges) {
      ranges.push_back({{"offset", range.offset}, {"length", range.length}});
    }
    report["files"].push_back({{"inode", raw(file.inode)},
                               {"share", text_or_null(file.filegroup)},
                               {"path", text_or_null(file.path)},
                               {"whole", file.is_whole},
                               {"ranges", std::move(ranges)},
                               {"findings", file.findings}});
  }
  for (const fsck::UnplacedBlock& block : affected.unplaced) {
    report["other_blocks"].push_back({{"block", block.address.hex()},
                                      {"finding", block.finding},
                                      {"reason", kUnplacedReasons.at(raw(block.reason)).first}});
  }
  report["skipped"] = affected.skipped;
  return report;
}

std::string text_of_affected(const fsck::AffectedFiles& affected) {
  std::string text;
  for (const fsck::AffectedFile& file : affected.files) {
    std::vector<std::string> ranges;
    for (const Extent& range : file.ranges) {
      ranges.push_back(fmt::format("{}-{}", range.offset, range.offset + range.length - 1));
    }
    text += fmt::format("{}: {}\n", fsck::describe_place(file.filegroup, file.path, file.inode),
                        file.is_whole ? "all of it" : "bytes " + comma_list(ranges));
  }
  for (const fsck::UnplacedBlock& block : affected.unplaced) {
    text += fmt::format("block {} of finding {}: {}\n", block.address.hex(), block.finding,
                        kUnplacedReasons.at(raw(block.reason)).second);
  }
  if (text.empty()) text = "No finding affects a file or volume that this user can read.\n";
  for (const std::string& why : affected.skipped) text += fmt::format("skipped: {}\n", why);
  return text;
}

Status run_dispute_files(Invocation& call) {
  TRY(parse_report_command(call));
  return with_examiner(call, "dispute files", [&](fsck::Examiner& examiner) -> Status {
    ASSIGN(const fsck::AffectedFiles affected, fsck::find_affected_files(examiner));
    print(call.json() ? dump(json_of_affected(affected)) : text_of_affected(affected));
    if (affected.files.empty()) return {};
    return fail(
        Errc::kCorrupt,
        "{} files or volumes are affected; restore them, write those bytes again, or delete "
        "them",
        affected.files.size());
  });
}

Status run_dispute_tree(Invocation& call) {
  std::string proofs;
  call.options().path(
      "proofs", &proofs,
      "write the proof into this directory. The proof shows lhashd, the administrator and whoever "
      "gets it the inode's attributes and inline bytes, and the keys to its records. It does not "
      "show the share's key");
  ASSIGN(const auto operands, parse_report_command(call));
  TRY(call.options().require({"proofs"}));
  return with_examiner(call, "dispute tree", [&](fsck::Examiner& examiner) -> Status {
    ASSIGN(fsck::TreeRuling ruling, fsck::dispute_tree(examiner, operands[0]));
    TRY(save_proofs(examiner.fileserver.lhashd, system_disk(), proofs, ruling.findings));
    print(call.json() ? dump({{"inode", raw(ruling.inode)},
                              {"damaged", ruling.is_damaged},
                              {"explanation", ruling.explanation},
                              {"findings", findings_json(ruling.findings)}})
                      : fmt::format("Inode {}: {}.\n{}", raw(ruling.inode), ruling.explanation,
                                    findings_text(ruling.findings)));
    if (!ruling.is_damaged) return {};
    return fail(Errc::kCorrupt, "inode {} is damaged; see what `safius-admin fsck` can do",
                raw(ruling.inode));
  });
}

constexpr std::array<Command, 6> kFsckCommands = {{
    {"dispute files", "", "List the files and volumes that lhashd's findings affect",
     run_dispute_files},
    {"dispute tree", "INODE", "Prove who made a bad tree; this discloses that one file",
     run_dispute_tree},
    {"fsck", "", "Check trees, directories and the ledger against each other", run_fsck},
    {"inspect inode", "INODE", "Show an inode, given by path or number, and its blocks",
     run_inspect_inode},
    {"inspect block", "ADDRESS", "Show a block's references in the ledger", run_inspect_block},
    {"inspect grant", "SEQUENCE", "Show a grant and what it grants", run_inspect_grant},
}};

}  // namespace

std::span<const Command> fsck_commands() { return kFsckCommands; }

}  // namespace safius::tools
