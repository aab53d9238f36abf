#include "tools/cli/ledger_reports.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "common/text.h"
#include "lhashd/notary/findings.h"
#include "tools/cli/finding_reports.h"

namespace safius::tools {
namespace {

Json seal_json(const Seal& seal) {
  return {{"root", seal.roots.blocks.hex()},
          {"facts_root", seal.roots.facts.hex()},
          {"sequence", seal.position.sequence},
          {"grant", seal.position.grant.hex()}};
}

std::string seal_text(const Seal& seal) {
  if (seal.position.sequence == 0) return "The servers have signed no ledger yet.\n";
  return fmt::format("Both servers signed the ledger at grant {}, with the root {}.\n",
                     seal.position.sequence, seal.roots.blocks.hex());
}

struct Detection {
  const char* key;
  const char* loss;
  double probability;
};

std::array<Detection, 3> detections_of(const AuditReport& report) {
  const auto of_one_in = [&](uint64_t parts) {
    return report.detection_probability(
        std::max<uint64_t>(1, (report.owed_chunks + parts - 1) / parts));
  };
  return {{{"one_percent", "1% of the chunks", of_one_in(100)},
           {"tenth_of_a_percent", "0.1% of the chunks", of_one_in(1000)},
           {"one_block", "a single block of one chunk", report.detection_probability(1)}}};
}

// Rounds down, so that only a certainty reads as 100%.
std::string percent_text(double probability) {
  if (probability < 0.01) return fmt::format("{:.2g}%", probability * 100);
  return fmt::format("{}%", std::floor(probability * 10000) / 100);
}

std::string audit_json(const AuditReport& report) {
  Json detection;
  if (report.is_sample) {
    for (const Detection& each : detections_of(report)) detection[each.key] = each.probability;
  }
  return dump({{"sequence", report.sequence},
               {"pruned", !report.prune_error},
               {"sampled", report.is_sample},
               {"blocks", report.blocks},
               {"bytes", report.bytes},
               {"chunks", report.chunks},
               {"owed_chunks", report.owed_chunks},
               {"detection_probability", detection},
               {"lost_blocks", report.lost_blocks},
               {"unrecorded_blocks", report.unrecorded_blocks},
               {"findings", findings_json(report.findings)}});
}

std::string audit_text(const AuditReport& report) {
  std::string text = report.is_sample
                         ? fmt::format("Checked {} of {} chunks, in {} blocks", report.chunks,
                                       report.owed_chunks, report.blocks)
                         : fmt::format("Checked {} blocks", report.blocks);
  text += fmt::format(" ({}): {} lost or altered.\n", format_size(report.bytes),
                      report.lost_blocks == 0 ? "none" : std::to_string(report.lost_blocks));
  if (report.is_sample) {
    for (const Detection& each : detections_of(report)) {
      text += fmt::format("Such a sample detects the loss of {} with probability {}.\n", each.loss,
                          percent_text(each.probability));
    }
  }
  if (report.prune_error) {
    text += fmt::format(
        "Pruning failed, so it checked the ledger at grant {}, and the later changes that lhashd "
        "holds.\n",
        report.sequence);
  }
  if (report.unrecorded_blocks > 0) {
    text += fmt::format(
        "{} lost blocks are only counted. lhashd keeps at most {} findings about blocks open, and "
        "makes none while the chain itself is at fault.\n",
        report.unrecorded_blocks, lhashd::kMaxOpenBlockFindings);
  }
  return text + findings_text(report.findings);
}

std::string explain_outcome(const DisputeReport& report) {
  const uint64_t sequence = report.ruling.position.sequence;
  switch (report.ruling.outcome) {
    case Ruling::Outcome::kFault:
      break;
    case Ruling::Outcome::kIntact:
      return report.block
                 ? fmt::format("At grant {}, storaged owes the block and has shown it intact.",
                               sequence)
                 : fmt::format("storaged's chain reaches grant {}, and has all that lhashd holds.",
                               sequence);
    case Ruling::Outcome::kNotOwed:
      return fmt::format("At grant {}, nobody owes the block: it was freed, or never stored.",
                         sequence);
    case Ruling::Outcome::kWrittenOff:
      return "The administrator has accepted the block's loss, so it is neither owed nor charged.";
  }
  return "The dispute ended in a finding.";
}

std::string explain_dispute(const DisputeReport& report) {
  std::string text = explain_outcome(report);
  const std::vector<std::string>& charged = report.ruling.charged;
  const bool is_charged = report.ruling.outcome != Ruling::Outcome::kWrittenOff;
  if (is_charged && !charged.empty()) {
    text += fmt::format(" It is charged to {}, from a signed request.", comma_list(charged));
  }
  if (!report.payer.empty() && report.ruling.position.sequence > 0 &&
      std::find(charged.begin(), charged.end(), report.payer) == charged.end()) {
    text += fmt::format(" No store of it is charged to {}.", report.payer);
  }
  if (report.is_claim_true)
    text += *report.is_claim_true ? " The claim is true." : " The claim is false.";
  return printable(text);
}

Json amount_json(const std::optional<Amount>& amount) {
  return amount ? Json{{"blocks", amount->blocks}, {"bytes", amount->bytes}} : Json();
}

std::string usage_json(const UsageReport& report) {
  Json usage = seal_json(report.seal);
  usage["pruned"] = !report.prune_error;
  Json users = Json::array();
  for (const UsageReport::User& user : report.users) {
    users.push_back({{"name", printable(user.name)},
                     {"removed", user.is_removed},
                     {"blocks", user.charged.blocks},
                     {"bytes", user.charged.bytes},
                     {"quota", user.quota_bytes ? Json(*user.quota_bytes) : Json()}});
  }
  usage["users"] = std::move(users);
  usage["held"] = amount_json(report.held);
  usage["checkpoints"] = amount_json(report.checkpoints);
  usage["written_off"] = amount_json(report.written_off);
  return dump(usage);
}

std::string usage_text(const UsageReport& report) {
  std::vector<Row> rows = {{"USER", "BLOCKS", "BYTES", "SIZE", "QUOTA"}};
  const auto add = [&](std::string name, const Amount& amount, std::optional<uint64_t> quota) {
    rows.push_back({std::move(name), std::to_string(amount.blocks), std::to_string(amount.bytes),
                    format_size(amount.bytes), quota ? format_size(*quota) : "-"});
  };
  for (const UsageReport::User& user : report.users) {
    add(user.name + (user.is_removed ? " (removed)" : ""), user.charged, user.quota_bytes);
  }
  if (report.held) add("admin (held)", *report.held, {});
  if (report.checkpoints) add("admin (checkpoints)", *report.checkpoints, {});
  if (report.written_off.value_or(Amount()) != Amount())
    add("(written off)", *report.written_off, {});
  return table(rows) + "\n" + seal_text(report.seal);
}

}  // namespace

std::string render(const PruneReport& report, bool json) {
  if (!json) {
    return seal_text(report.seal) +
           fmt::format("The evidence went from {} signatures ({}) to {} ({}).\n",
                       report.signatures_before, format_size(report.bytes_before),
                       report.signatures_after, format_size(report.bytes_after));
  }
  Json pruned = {{"signatures_before", report.signatures_before},
                 {"signatures_after", report.signatures_after},
                 {"bytes_before", report.bytes_before},
                 {"bytes_after", report.bytes_after}};
  pruned.update(seal_json(report.seal));
  return dump(pruned);
}

std::string render(const AuditReport& report, bool json) {
  return json ? audit_json(report) : audit_text(report);
}

std::string render(const std::vector<Finding>& findings, bool json) {
  if (json) return dump({{"findings", findings_json(findings)}});
  return findings.empty() ? "No findings.\n" : findings_text(findings, findings.size()).substr(1);
}

std::string render(const DisputeReport& report, bool json) {
  const Ruling& ruling = report.ruling;
  if (!json) return explain_dispute(report) + "\n" + findings_text(ruling.findings);
  constexpr std::array kOutcomes = {"fault", "intact", "not-owed", "written-off"};
  return dump({{"outcome", kOutcomes[raw(ruling.outcome)]},
               {"block", text_or_null(report.block ? report.block->hex() : "")},
               {"sequence", ruling.position.sequence},
               {"charged", ruling.charged},
               {"claim", report.is_claim_true ? Json(*report.is_claim_true) : Json()},
               {"explanation", explain_dispute(report)},
               {"findings", findings_json(ruling.findings)}});
}

std::string render(const PublicKeys& keys, bool json) {
  if (!json) return keys.to_text();
  Json users = Json::array();
  for (const auto& [id, user] : keys.users) {
    Json listed = Json::array();
    for (const PublicKey& key : user.keys) listed.push_back(key.hex());
    users.push_back({{"id", raw(id)}, {"name", user.name}, {"keys", listed}});
  }
  return dump({{"site", keys.servers.site.hex()},
               {"storaged", keys.servers.storaged.hex()},
               {"lhashd", keys.servers.lhashd.hex()},
               {"users", users}});
}

std::string render(const Result<Verdict>& verdict, bool json) {
  if (json) {
    const bool has_block = verdict && verdict->block.address != Address{};
    return dump(
        {{"valid", verdict.has_value()},
         {"verdict", verdict ? Json(name_of(verdict->offence)) : Json()},
         {"guilty", verdict ? Json(verdict->guilty) : Json::array()},
         {"one_of", verdict && verdict->is_one_of},
         {"block", text_or_null(has_block ? verdict->block.address.hex() : "")},
         {"explanation", printable(verdict ? verdict->explanation : verdict.error().message)}});
  }
  if (!verdict) return "The proof is NOT valid. It shows nothing against anybody.\n";
  return fmt::format("The proof is valid.\nVerdict: {}\nGuilty:  {}{}\n{}\n",
                     name_of(verdict->offence), verdict->is_one_of ? "at least one of " : "",
                     comma_list(verdict->guilty), printable(verdict->explanation));
}

std::string render(const UsageReport& report, bool json) {
  return json ? usage_json(report) : usage_text(report);
}

std::string render_quota(const std::string& user, std::optional<uint64_t> bytes, bool json) {
  if (json) return dump({{"user", user}, {"quota", bytes ? Json(*bytes) : Json()}});
  return fmt::format("{} now has {}.\n", user,
                     bytes ? "a quota of " + format_size(*bytes) : "no quota");
}

}  // namespace safius::tools
