#include "lhashd/proof/verifier.h"

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/statements/dispute.h"
#include "lhashd/proof/hearing.h"

namespace safius {
namespace {

Verdict against_storaged(std::string explanation, const BlockRef& block = {}) {
  return {.guilty = {std::string(kStoragedName)},
          .explanation = std::move(explanation),
          .block = block};
}

BlockRef describe_block(const Address& address, const LedgerEntry& entry) {
  if (entry.empty()) return {address};
  return {address, entry.size(), entry.owner().inode, entry.owner().filegroup};
}

Result<Testimony> testimony_in(const Hearing& hearing, size_t index) {
  ASSIGN(const auto exhibit, hearing.exhibit<Testimony>(index, hearing.keys.servers.storaged));
  return exhibit.first;
}

Result<Verdict> lost_block(Hearing& hearing) {
  TRY(hearing.expect_exhibits(1));
  ASSIGN(const Testimony said, testimony_in(hearing, 0));
  if (said.block == Address{}) return no_offence("the testimony is not about a block");
  if (said.found.bytes == said.block.bytes) return no_offence("storaged has the block");
  ASSIGN(const LedgerEntry entry, hearing.entry_at(said.head, said.block));
  if (!entry.is_owed()) return no_offence("storaged did not owe the block when it answered");
  return against_storaged(
      fmt::format("The storage server signed for block {}, of {} bytes, and still owed it at grant "
                  "{}. There it signed that {}.",
                  said.block.hex(), entry.size(), said.head.sequence,
                  said.found == Digest{} ? "it does not have the block"
                                         : "the bytes that it has are other ones"),
      describe_block(said.block, entry));
}

Result<Verdict> rollback(Hearing& hearing) {
  TRY(hearing.expect_only_exhibits(2));
  ASSIGN(const auto shown, hearing.exhibit<Grant>(0, hearing.keys.servers.storaged));
  ASSIGN(const Testimony said, testimony_in(hearing, 1));
  if (said.cited != shown.second) return no_offence("the testimony answers another grant");
  if (said.head.sequence >= shown.first.sequence) return no_offence("storaged is not behind");
  return against_storaged(fmt::format(
      "The storage server was shown its own grant {}, and signed that its chain ends at "
      "grant {}. It has gone back to an older state.",
      shown.first.sequence, said.head.sequence));
}

Result<Verdict> forked_chain(Hearing& hearing) {
  TRY(hearing.expect_only_exhibits(2));
  ASSIGN(const auto first, hearing.exhibit<Grant>(0, hearing.keys.servers.storaged));
  ASSIGN(const auto second, hearing.exhibit<Grant>(1, hearing.keys.servers.storaged));
  const uint64_t sequence = first.first.sequence;
  const bool is_twin = second.first.sequence == sequence && second.second != first.second;
  const bool follows_twin =
      second.first.sequence - 1 == sequence && second.first.previous != first.second;
  if (!is_twin && !follows_twin) return no_offence("the two grants can be in one chain");
  return against_storaged(fmt::format(
      "The storage server signed for two different grants with the number {}. It has kept two "
      "histories, or gone back to an older state and carried on from there.",
      sequence));
}

Result<Verdict> lost_link(Hearing& hearing) {
  TRY(hearing.expect_only_exhibits(1));
  ASSIGN(const Testimony said, testimony_in(hearing, 0));
  if (said.link == 0 || said.found != Digest{}) return no_offence("storaged admits no loss");
  return against_storaged(
      fmt::format("The storage server signed that it cannot show what it granted as number {}. It "
                  "had to keep that until both servers had sealed it.",
                  said.link));
}

Result<Verdict> forged_link(Hearing& hearing) {
  TRY(hearing.expect_only_exhibits(2));
  ASSIGN(const Testimony said, testimony_in(hearing, 0));
  const std::string& subject = hearing.proof.exhibits[1];
  if (said.link == 0 || said.found != sha256({bytes_of(subject)})) {
    return no_offence("storaged does not vouch for that statement");
  }
  const ServerKeys& keys = hearing.keys.servers;
  const Result<Signed> statement = Signed::parse(subject);
  if (statement && (verify_subject(keys.site, keys.lhashd, *statement) ||
                    Restart::verify(keys.site, keys.lhashd, *statement))) {
    return no_offence("the statement is soundly signed");
  }
  return against_storaged(fmt::format(
      "The storage server signed that its grant {} is for a statement that nobody validly signed.",
      said.link));
}

// A user who could once write may have sent the request before it learnt of its loss.
Result<std::string> name_the_stranger(const Hearing& hearing, const CheckedLink& link,
                                      const Breach& breach) {
  ASSIGN(const auto listed, hearing.exhibit<Writers>(1, hearing.keys.servers.lhashd));
  const Writers& writers = listed.first;
  if (breach.unwritable == FilegroupId{} || writers.filegroup != breach.unwritable ||
      writers.about != link.grant.subject) {
    return no_offence("the list of writers is about something else");
  }
  const auto& request = std::get<Request>(link.subject);
  if (std::binary_search(writers.users.begin(), writers.users.end(), request.user)) {
    return no_offence("the user has been a writer");
  }
  return hearing.keys.name_of(request.user, request.signer);
}

Result<Verdict> illegal_grant(Hearing& hearing) {
  TRY(hearing.expect_exhibits(2));
  const std::span<const Receipt> links = hearing.proof.history.links;
  const std::string& block = hearing.proof.exhibits[0];
  const LedgerScope scope{false, Address::parse(block)};
  if (links.empty() || (!block.empty() && !scope.block)) return no_offence("it names no grant");
  ASSIGN(const Position before, hearing.replay(links.first(links.size() - 1), scope));
  ASSIGN(const CheckedLink link, check_next_link(hearing.keys.servers, before, links.back()));
  ASSIGN(const auto breach, apply_to_ledger(hearing.ledger, link.subject, scope));
  if (!breach || breach->block != scope.block) return no_offence("the last grant was in order");
  Verdict verdict = against_storaged(
      fmt::format("The storage server signed grant {}, which it had to refuse: {}.",
                  link.grant.sequence, breach->error.message));
  if (hearing.proof.exhibits[1].empty()) return verdict;
  ASSIGN(std::string user, name_the_stranger(hearing, link, *breach));
  verdict.explanation +=
      fmt::format(" The request was signed for {}, who has never been a writer there.", user);
  verdict.guilty.push_back(std::move(user));
  return verdict;
}

std::string describe_mismatch(const RowName& name, std::string_view signed_row,
                              std::string_view true_row) {
  if (name.tree == LedgerTree::kFacts) {
    const auto fact = ByteReader(FactRow::of(signed_row.empty() ? true_row : signed_row).key);
    const bool is_usage = ByteReader(fact).get<Fact>() == Fact::kUsage;
    return is_usage ? "charges a user another sum" : "has other rules or totals";
  }
  return fmt::format(true_row.empty()     ? fmt::runtime("charges for block {}, which nobody keeps")
                     : signed_row.empty() ? fmt::runtime("leaves out block {}")
                                          : fmt::runtime("has other references to block {}"),
                     name.path.hex());
}

Result<Verdict> false_ledger(Hearing& hearing) {
  TRY(hearing.expect_exhibits(2));
  ASSIGN(const auto exhibit, hearing.exhibit<Seal>(0, hearing.keys.servers.storaged));
  const Seal& proposal = exhibit.first;
  ByteReader reader(hearing.proof.exhibits[1]);
  ASSIGN(const WitnessedRow row, WitnessedRow::read_from(reader));
  if (!reader.finished()) return fail(Errc::kInvalid, "the disputed row is malformed");
  ASSIGN(const std::string signed_row,
         row.witness.check(MerkleHasher(hearing.keys.servers.site),
                           root_of(proposal.roots, row.name.tree), row.name.path));
  const bool is_block = row.name.tree == LedgerTree::kBlocks;
  TRY(hearing.replay_to(proposal.position,
                        is_block ? LedgerScope{false, row.name.address()} : LedgerScope{}));
  ASSIGN(const std::string true_row, hearing.ledger.row(row.name));
  if (true_row == signed_row) return no_offence("the signed requests give that row");
  return against_storaged(
      fmt::format("The storage server signed a ledger at grant {} that the signed requests up to "
                  "there do not give: it {}.",
                  proposal.position.sequence, describe_mismatch(row.name, signed_row, true_row)),
      {is_block ? row.name.address() : Address{}});
}

Result<Verdict> false_claim(Hearing& hearing) {
  TRY(hearing.expect_exhibits(1));
  ASSIGN(const Signed statement, Signed::parse(hearing.proof.exhibits[0]));
  ASSIGN(const Claim claim, Claim::verify(hearing.keys.servers.site, statement));
  ASSIGN(const std::string user, hearing.keys.name_of(claim.user, claim.signer));
  ASSIGN(const LedgerEntry entry, hearing.entry_at(claim.position, claim.block));
  const bool is_owed_claim = claim.kind == ClaimKind::kOwed;
  const auto is_charged = [&](const Reference& each) { return each.charged == claim.user; };
  const bool is_false =
      is_owed_claim ? entry.empty()
                    : std::any_of(entry.references().begin(), entry.references().end(), is_charged);
  if (!is_false) return no_offence("the claim is true");
  return Verdict{
      .guilty = {user},
      .explanation = fmt::format(
          is_owed_claim
              ? fmt::runtime("{} signed that the storage server owed block {} at grant {}. By then "
                             "the block had been freed, or had never been stored.")
              : fmt::runtime("{} signed a denial of having stored block {}. At grant {} the ledger "
                             "has that store, from a request signed for the same user."),
          user, claim.block.hex(), claim.position.sequence),
      .block = describe_block(claim.block, entry)};
}

Result<Verdict> hear(Hearing& hearing) {
  switch (hearing.proof.offence) {
    case Offence::kLostBlock:
      return lost_block(hearing);
    case Offence::kRollback:
      return rollback(hearing);
    case Offence::kFork:
      return forked_chain(hearing);
    case Offence::kLostLink:
      return lost_link(hearing);
    case Offence::kForgedLink:
      return forged_link(hearing);
    case Offence::kIllegalGrant:
      return illegal_grant(hearing);
    case Offence::kFalseLedger:
      return false_ledger(hearing);
    case Offence::kFalseClaim:
      return false_claim(hearing);
  }
  return fail(Errc::kUnsupported, "the proof is of offence {}, which this program does not know",
              raw(hearing.proof.offence));
}

}  // namespace

Result<Verdict> examine_proof(const PublicKeys& keys, const Proof& proof,
                              const LedgerDraft::Source& sealed) {
  Hearing hearing(keys, proof, sealed);
  ASSIGN(Verdict verdict, hear(hearing));
  verdict.offence = proof.offence;
  return verdict;
}

Result<Verdict> verify_proof(const PublicKeys& keys, std::string_view bytes) {
  ASSIGN(const Proof proof, Proof::decode(keys.servers.site, bytes));
  ASSIGN(const Seal seal, Seal::verify_countersigned(keys.servers, proof.history.seal));
  const MerkleHasher hasher(keys.servers.site);
  size_t rows_read = 0;
  const LedgerDraft::Source sealed = [&](const RowName& name) -> Result<std::string> {
    const auto row = proof.history.rows.find(name);
    if (row == proof.history.rows.end()) {
      return fail(Errc::kInvalid, "the proof lacks a row of the ledger that it depends on");
    }
    ++rows_read;
    return row->second.check(hasher, root_of(seal.roots, name.tree), name.path);
  };
  ASSIGN(Verdict verdict, examine_proof(keys, proof, sealed));
  if (rows_read == proof.history.rows.size()) return verdict;
  return fail(Errc::kInvalid, "the proof has a row of the ledger that nothing in it depends on");
}

}  // namespace safius
