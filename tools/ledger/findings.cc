#include "tools/ledger/findings.h"

#include <algorithm>
#include <array>

#include "common/text.h"
#include "common/wire/court.pb.h"
#include "lhashd/notary/findings.h"
#include "lhashd/proof/proof.h"

namespace safius::tools {
namespace {

Result<std::string> fetch_proof(LhashLine& lhashd, const Finding& finding) {
  std::string proof;
  court::GetProofCall call;
  call.set_number(finding.number);
  while (proof.size() < std::min<uint64_t>(finding.proof_bytes, kMaxProofBytes)) {
    call.set_offset(proof.size());
    court::GetProofReply reply;
    TRY(lhashd.call(court::GET_PROOF, call, reply));
    if (reply.piece().empty()) break;
    proof += reply.piece();
  }
  if (proof.size() == finding.proof_bytes) return proof;
  return fail(Errc::kIo, "lhashd's proof of finding {} has {} bytes, and should have {}",
              finding.number, proof.size(), finding.proof_bytes);
}

}  // namespace

Finding Finding::from_wire(const court::Finding& finding) {
  constexpr std::array kStates = {"open", "mended", "accepted", "closed"};
  const auto state = static_cast<size_t>(finding.state());
  return {finding.number(),
          kStates[state < kStates.size() ? state : 0],
          finding.seconds(),
          finding.kind(),
          {finding.guilty().begin(), finding.guilty().end()},
          finding.explanation(),
          Address::parse(finding.address()),
          InodeNumber{finding.inode()},
          FilegroupId{finding.filegroup()},
          finding.proof_bytes()};
}

bool Finding::is_outage() const { return kind == lhashd::kUnresponsive && !block; }

Result<std::vector<Finding>> fetch_findings(LhashLine& lhashd) {
  std::vector<Finding> findings;
  court::ListFindingsCall call;
  while (true) {
    court::ListFindingsReply reply;
    TRY(lhashd.call(court::LIST_FINDINGS, call, reply));
    for (const court::Finding& each : reply.findings())
      findings.push_back(Finding::from_wire(each));
    if (!reply.more() || reply.findings().empty()) return findings;
    call.set_after_number(findings.back().number);
  }
}

Result<std::vector<Finding>> fetch_open_findings(LhashLine& lhashd) {
  ASSIGN(std::vector<Finding> findings, fetch_findings(lhashd));
  std::erase_if(findings, [](const Finding& finding) { return !finding.is_open(); });
  return findings;
}

Status save_proofs(LhashLine& lhashd, Disk& disk, const std::string& directory,
                   std::span<Finding> findings) {
  if (directory.empty()) return {};
  TRY(disk.make_directories(directory));
  for (Finding& finding : findings) {
    if (finding.proof_bytes == 0) continue;
    TRY(check_name("finding", finding.kind));
    ASSIGN(const std::string proof, fetch_proof(lhashd, finding));
    const std::string file = fmt::format("{}/{}-{}.proof", directory, finding.number, finding.kind);
    TRY(replace_file(disk, file, proof));
    finding.proof_file = file;
  }
  return {};
}

Status outcome_of(std::span<const Finding> findings) {
  if (findings.empty()) return {};
  const auto is_grave = [](const Finding& finding) { return !finding.is_outage(); };
  const auto first = std::find_if(findings.begin(), findings.end(), is_grave);
  if (first == findings.end()) {
    return fail(Errc::kUnavailable, "storaged does not answer lhashd; start it, or see its log");
  }
  const auto others = std::count_if(first + 1, findings.end(), is_grave);
  const bool has_unsaved_proof = std::any_of(first, findings.end(), [](const Finding& finding) {
    return finding.proof_bytes > 0 && finding.proof_file.empty();
  });
  return fail(
      Errc::kCorrupt, "lhashd has finding {} ({}){}{}", first->number, first->kind,
      others > 0 ? fmt::format(" and {} more", others) : "",
      has_unsaved_proof ? "; `safius-admin dispute list --proofs DIR` saves the proofs" : "");
}

}  // namespace safius::tools
