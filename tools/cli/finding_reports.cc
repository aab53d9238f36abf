#include "tools/cli/finding_reports.h"

#include <algorithm>

#include "common/text.h"
#include "tools/people/dates.h"

namespace safius::tools {
namespace {

std::string_view next_step_for(const Finding& finding) {
  if (finding.is_outage()) return "Start storaged, or see why lhashd cannot reach it.";
  if (finding.kind == "lost-block" || finding.kind == "unresponsive") {
    return "`safius-admin dispute files` lists the files affected. Put the packs back and run "
           "`safius-admin audit`, or give the blocks up with `safius-admin accept-loss`.";
  }
  const bool is_against_users = !finding.guilty.empty() && finding.guilty.front() != "storaged";
  if (is_against_users) return "`safius-admin fsck` shows what is wrong with the files.";
  return "Put the current store back and run `safius-admin prune`, or carry on from this one with "
         "`safius-admin accept-loss`.";
}

std::string paragraph_for(const Finding& finding) {
  const std::string title = fmt::format(
      "Finding {} ({}, {}): {}{}", finding.number, finding.state, format_date(finding.seconds),
      finding.kind, finding.guilty.empty() ? "" : ", against " + comma_list(finding.guilty));
  std::string text = fmt::format("\n{}\n  {}\n", printable(title), printable(finding.explanation));
  if (!finding.proof_file.empty())
    text += fmt::format("  Proof: {}\n", printable(finding.proof_file));
  return text;
}

}  // namespace

std::string comma_list(std::span<const std::string> names) {
  std::string text;
  for (const std::string& name : names) text += (text.empty() ? "" : ", ") + name;
  return text;
}

Json findings_json(std::span<const Finding> findings) {
  Json listed = Json::array();
  for (const Finding& finding : findings) {
    listed.push_back({{"number", finding.number},
                      {"state", finding.state},
                      {"time", format_date(finding.seconds)},
                      {"kind", printable(finding.kind)},
                      {"guilty", finding.guilty},
                      {"explanation", printable(finding.explanation)},
                      {"block", text_or_null(finding.block ? finding.block->hex() : "")},
                      {"inode", raw(finding.inode) == 0 ? Json() : Json(raw(finding.inode))},
                      {"has_proof", finding.proof_bytes > 0},
                      {"proof", text_or_null(finding.proof_file)}});
  }
  return listed;
}

std::string findings_text(std::span<const Finding> findings, size_t most) {
  std::string text;
  for (const Finding& finding : findings.first(std::min(most, findings.size()))) {
    text += paragraph_for(finding);
  }
  if (findings.size() > most) {
    text += fmt::format("\n`safius-admin dispute list` shows {} more.\n", findings.size() - most);
  }
  std::string steps;
  for (const Finding& finding : findings) {
    const std::string_view step = next_step_for(finding);
    if (finding.is_open() && steps.find(step) == std::string::npos) {
      steps += fmt::format("Next: {}\n", step);
    }
  }
  return steps.empty() ? text : text + "\n" + steps;
}

}  // namespace safius::tools
