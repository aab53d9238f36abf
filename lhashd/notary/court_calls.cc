#include "lhashd/notary/court_calls.h"

#include "common/limits.h"
#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "lhashd/notary/disputes.h"
#include "lhashd/notary/pruning.h"

namespace safius::lhashd {
namespace {

constexpr int kFindingsPerPage = 128;
constexpr int kKeysPerPage = 4096;
constexpr int kMostGuiltyListed = 64;
constexpr size_t kProofPieceBytes = 512 * kKiB;

bool may_see(const RoutedCall& call, FilegroupId filegroup) {
  return call.caller.user == kAdministrator || filegroup == FilegroupId{} ||
         call.core.rules.access(filegroup, call.caller.user) != Access::kNone;
}

Result<court::PruneReply> answer_prune(const RoutedCall& call, const lhash::Empty&) {
  Notary& notary = *call.core.notary;
  const Result<Pruned> pruned = prune(notary);
  if (!pruned && pruned.error().code == Errc::kUnavailable && call.core.journal.writable()) {
    std::unique_lock lock(notary.mutex);
    const bool is_excused = is_storaged_stuck(notary);
    lock.unlock();
    if (!is_excused) TRY(notary.court.note_silence(pruned.error()));
  }
  TRY(pruned);
  court::PruneReply reply;
  reply.set_signatures_before(pruned->before.signatures);
  reply.set_signatures_after(pruned->after.signatures);
  reply.set_bytes_before(pruned->before.bytes);
  reply.set_bytes_after(pruned->after.bytes);
  reply.set_seal(notary.ledger->countersigned());
  return reply;
}

Result<Ruling> rule_on_dispute(const RoutedCall& call, const court::DisputeCall& dispute) {
  Notary& notary = *call.core.notary;
  if (!dispute.claim().empty()) {
    ASSIGN(const Signed statement, Signed::parse(dispute.claim()));
    ASSIGN(const Claim claim, Claim::verify(call.core.config.site, statement));
    if (claim.user != call.caller.user || claim.signer != call.caller.key) {
      return fail(Errc::kDenied, "the claim is not from this connection's key and user");
    }
    return judge_claim(notary, claim, statement);
  }
  if (dispute.address().empty()) return judge_chain(notary);
  const std::optional<Address> block = Address::parse(dispute.address());
  if (!block) return fail(Errc::kInvalid, "an address has {} bytes", Address::kSize);
  return judge_block(notary, *block);
}

Result<court::DisputeReply> answer_dispute(const RoutedCall& call,
                                           const court::DisputeCall& dispute) {
  ASSIGN(const Ruling ruling, rule_on_dispute(call, dispute));
  court::DisputeReply reply;
  reply.set_outcome(static_cast<court::DisputeReply::Outcome>(ruling.outcome));
  if (ruling.outcome == Ruling::Outcome::kFault) {
    describe_finding(ruling.finding, *reply.mutable_finding());
  }
  reply.set_sequence(ruling.position.sequence);
  reply.set_grant_digest(ruling.position.grant.str());
  for (const Reference& reference : ruling.entry.references()) {
    if (reference.charged == kLhashdUser) continue;
    if (reference.charged != call.caller.user && !may_see(call, reference.filegroup)) continue;
    ASSIGN(const UserRow user, read_user(call.core.journal, reference.charged));
    reply.add_charged(user.name);
  }
  return reply;
}

bool may_see(const RoutedCall& call, const Finding& finding) {
  return finding.kind == name_of(Offence::kFalseClaim) || may_see(call, finding.block.filegroup);
}

Result<court::ListFindingsReply> list_findings(const RoutedCall& call,
                                               const court::ListFindingsCall& page) {
  court::ListFindingsReply reply;
  TRY(call.core.notary->findings.scan(page.after_number(), [&](const Finding& finding) {
    if (!may_see(call, finding)) return true;
    reply.set_more(reply.findings_size() == kFindingsPerPage);
    if (!reply.more()) describe_finding(finding, *reply.add_findings());
    return !reply.more();
  }));
  return reply;
}

Result<court::GetProofReply> get_proof(const RoutedCall& call, const court::GetProofCall& wanted) {
  Findings& findings = call.core.notary->findings;
  ASSIGN(const Finding finding, findings.get(wanted.number()));
  if (!may_see(call, finding)) return not_a_reader(finding.block.filegroup);
  if (finding.proof_bytes == 0) {
    return fail(Errc::kNotFound, "finding {} has no proof", finding.number);
  }
  court::GetProofReply reply;
  ASSIGN(*reply.mutable_piece(),
         findings.read_proof(finding.number, std::min(wanted.offset(), finding.proof_bytes),
                             kProofPieceBytes));
  return reply;
}

Result<court::ListKeysReply> list_keys(const RoutedCall& call, const court::ListKeysCall& page) {
  court::ListKeysReply reply;
  TRY(scan_signers(call.core.journal, PublicKey::parse(page.after_key()).value_or(PublicKey{}),
                   [&](const PublicKey& key, UserId user, const std::string& name) {
                     reply.set_more(reply.keys_size() == kKeysPerPage);
                     if (reply.more()) return false;
                     court::ListKeysReply::Key& out = *reply.add_keys();
                     out.set_key(key.str());
                     out.set_user(raw(user));
                     out.set_name(name);
                     return true;
                   }));
  return reply;
}

constexpr std::array<Route, 5> kCourtRoutes = {{
    {court::PRUNE, "PRUNE", Audience::kAdministrator, answer_with<answer_prune>},
    {court::DISPUTE, "DISPUTE", Audience::kUser, answer_with<answer_dispute>},
    {court::LIST_FINDINGS, "LIST_FINDINGS", Audience::kUser, answer_with<list_findings>},
    {court::GET_PROOF, "GET_PROOF", Audience::kUser, answer_with<get_proof>},
    {court::LIST_KEYS, "LIST_KEYS", Audience::kUser, answer_with<list_keys>},
}};

}  // namespace

std::span<const Route> court_routes() { return kCourtRoutes; }

void describe_finding(const Finding& finding, court::Finding& out) {
  out.set_number(finding.number);
  out.set_state(static_cast<court::Finding::State>(finding.state));
  out.set_seconds(finding.seconds);
  out.set_kind(finding.kind);
  for (const std::string& name : finding.guilty) {
    if (out.guilty_size() < kMostGuiltyListed) out.add_guilty(name);
  }
  out.set_explanation(finding.explanation);
  out.set_proof_bytes(finding.proof_bytes);
  if (finding.block.address != Address{}) out.set_address(finding.block.address.str());
  out.set_inode(raw(finding.block.inode));
  out.set_filegroup(raw(finding.block.filegroup));
}

}  // namespace safius::lhashd
