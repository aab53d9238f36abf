#include "tools/cli/ledger_commands.h"

#include <array>

#include "common/text.h"
#include "tools/cli/ledger_reports.h"
#include "tools/cli/progress.h"

namespace safius::tools {
namespace {

Result<std::vector<std::string>> parse_report_command(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  return call.parse();
}

void bind_proof_directory(Invocation& call, std::string* directory) {
  call.options().path("proofs", directory, "write each verdict's proof into this directory");
}

Status with_lhashd(const Invocation& call,
                   const std::function<Status(LhashLine&, const Profile&)>& work) {
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const auto lhashd, connect_to_lhashd(system_env(), profile.credentials, profile.lhashd));
  return work(*lhashd, profile);
}

Result<Address> parse_block_address(const std::string& text) {
  const std::optional<Address> block = Address::parse(from_hex(trim(text)).value_or(""));
  if (block && *block != Address{}) return *block;
  return fail(Errc::kInvalid, "{} is not a block's address, which has {} hexadecimal digits",
              quote(text), 2 * Address::kSize);
}

Status run_prune(Invocation& call) {
  TRY(parse_report_command(call));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const PruneReport report, prune_site(system_env(), profile));
  print(render(report, call.json()));
  return {};
}

Result<AuditReport> audit_with_progress(const Profile& profile, AuditRequest request) {
  ProgressLine progress("audit");
  request.on_progress = [&](uint64_t checked, uint64_t planned) {
    progress.show({.size = std::max({checked, planned, uint64_t{1}}), .data_bytes = checked});
  };
  return audit_site(system_env(), profile, request);
}

Status run_audit(Invocation& call) {
  AuditRequest request;
  call.options().number("sample", &request.sample_chunks,
                        "check this many random 4 KiB chunks, and not every block");
  bind_proof_directory(call, &request.proof_directory);
  TRY(parse_report_command(call));
  if (call.options().given("sample") && request.sample_chunks == 0) {
    return fail(Errc::kInvalid, "--sample must be at least 1; leave it out to check every block");
  }
  TRY(lhashd::check_sample(request.sample_chunks));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const AuditReport report, audit_with_progress(profile, request));
  print(render(report, call.json()));
  return report.outcome();
}

Status run_dispute_list(Invocation& call) {
  std::string proofs;
  bind_proof_directory(call, &proofs);
  TRY(parse_report_command(call));
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile&) -> Status {
    ASSIGN(std::vector<Finding> findings, fetch_findings(lhashd));
    TRY(save_proofs(lhashd, system_disk(), proofs, findings));
    print(render(findings, call.json()));
    std::erase_if(findings,
                  [](const Finding& each) { return !each.is_open() || each.is_outage(); });
    return outcome_of(findings);
  });
}

Status run_dispute_chain(Invocation& call) {
  std::string proofs;
  bind_proof_directory(call, &proofs);
  TRY(parse_report_command(call));
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile&) -> Status {
    DisputeReport report;
    ASSIGN(report.ruling, ask_about(lhashd, std::nullopt));
    TRY(save_proofs(lhashd, system_disk(), proofs, report.ruling.findings));
    print(render(report, call.json()));
    return outcome_of(report.ruling.findings);
  });
}

template <ClaimKind kKind>
Status run_block_dispute(Invocation& call) {
  bool claims = false;
  std::string proofs;
  call.options().flag(
      "claim", &claims,
      fmt::format("also sign that {}; a false claim is a verdict against you",
                  kKind == ClaimKind::kOwed ? "the block is owed" : "you did not store the block"));
  bind_proof_directory(call, &proofs);
  ASSIGN(const auto operands, parse_report_command(call));
  ASSIGN(const Address block, parse_block_address(operands[0]));
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile& profile) -> Status {
    DisputeReport report{.block = block};
    if (kKind == ClaimKind::kNotStored) {
      ASSIGN(const OwnUser user, fetch_own_user(lhashd));
      report.payer = user.name;
    }
    if (claims) {
      ASSIGN(ClaimRuling claimed, make_claim(lhashd, profile.credentials, kKind, block));
      report.ruling = std::move(claimed.ruling);
      report.is_claim_true = claimed.is_true;
    } else {
      ASSIGN(report.ruling, ask_about(lhashd, block));
    }
    TRY(save_proofs(lhashd, system_disk(), proofs, report.ruling.findings));
    print(render(report, call.json()));
    return outcome_of(report.ruling.findings);
  });
}

Status run_keys(Invocation& call) {
  TRY(parse_report_command(call));
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile& profile) -> Status {
    ASSIGN(const PublicKeys keys, fetch_public_keys(lhashd, profile));
    print(render(keys, call.json()));
    return {};
  });
}

Status run_verify(Invocation& call) {
  std::string keys_file;
  call.options().path("keys", &keys_file, "the output of `safius-admin keys`");
  call.takes_json();
  ASSIGN(const auto operands, call.parse());
  if (keys_file.empty()) {
    return fail(Errc::kInvalid, "add --keys FILE, with the output of `safius-admin keys`");
  }
  const Result<Verdict> verdict = verify_proof_file(system_disk(), keys_file, operands[0]);
  print(render(verdict, call.json()));
  // Whatever is wrong with the files, it is neither wrong usage nor damage to a site.
  if (!verdict) return fail(Errc::kDenied, "{}", verdict.error().message);
  return {};
}

Status run_usage(Invocation& call) {
  TRY(parse_report_command(call));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const UsageReport report, fetch_usage(system_env(), profile));
  print(render(report, call.json()));
  if (report.prune_error) return fail(*report.prune_error, "these figures are from an older seal");
  return {};
}

Status run_quota(Invocation& call) {
  ASSIGN(const auto operands, parse_report_command(call));
  TRY(check_name("user", operands[0]));
  std::optional<uint64_t> bytes;
  if (operands.size() > 1) {
    ASSIGN(bytes, parse_size(operands[1]));
  }
  return with_lhashd(call, [&](LhashLine& lhashd, const Profile&) -> Status {
    TRY(set_quota(lhashd, operands[0], bytes));
    print(render_quota(operands[0], bytes, call.json()));
    return {};
  });
}

constexpr std::array<Command, 11> kLedgerCommands = {{
    {"prune", "", "Have both servers sign the ledger, and drop the evidence under it", run_prune},
    {"audit", "", "Check that the store has every block, or a sample", run_audit},
    {"dispute list", "", "List what lhashd has found wrong", run_dispute_list},
    {"dispute block", "ADDRESS", "Have lhashd challenge the store for a block",
     run_block_dispute<ClaimKind::kOwed>},
    {"dispute charge", "ADDRESS", "Have lhashd show who is charged for a block",
     run_block_dispute<ClaimKind::kNotStored>},
    {"dispute chain", "", "Have lhashd check the store for a rollback", run_dispute_chain},
    {"keys", "", "Print the public keys that proofs are checked with", run_keys},
    {"verify", "PROOF", "Check a proof offline, and explain it", run_verify},
    {"usage", "", "Show the bytes charged to each user, as both servers signed them", run_usage},
    {"quota set", "USER SIZE", "Limit the bytes charged to a user", run_quota},
    {"quota remove", "USER", "Lift a user's quota", run_quota},
}};

}  // namespace

std::span<const Command> ledger_commands() { return kLedgerCommands; }

}  // namespace safius::tools
