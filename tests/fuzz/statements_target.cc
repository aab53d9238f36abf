// Every signed statement, and the payload of a commit. The target signs what the fuzzer wrote.
#include "common/ledger/rules.h"
#include "common/statements/commit.h"
#include "common/statements/delegation.h"
#include "common/statements/dispute.h"
#include "common/statements/mark.h"
#include "common/statements/order.h"
#include "lhashd/commit_payload.h"
#include "lhashd/proof/bad_tree.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

// Alice stands in for whichever party signs a statement of this kind.
template <typename Statement>
Result<Statement> verify_as_alices(const Signed& statement) {
  if constexpr (std::is_same_v<Statement, Mark>) {
    return Mark::verify(kSite, kAlice.public_key(), statement.bytes());
  } else if constexpr (requires { Statement::verify(kSite, statement); }) {
    return Statement::verify(kSite, statement);
  } else {
    return Statement::verify(kSite, kAlice.public_key(), statement);
  }
}

template <typename Statement>
std::string body_of(const Statement& statement) {
  return statement.encode(kSite);
}

std::string body_of(const KeyClaim& claim) {
  ByteWriter body = start_layout(Kind::kKeyClaim, kSite);
  return body.put(claim.key).put(claim.wrapping_key).put(claim.sponsor).take();
}

// A statement has one encoding, and nobody else's signature will do.
template <typename Statement>
bool check_statement(std::string_view body) {
  const auto statement = verify_as_alices<Statement>(Signed::sign(std::string(body), kAlice));
  if (!accepted(statement)) return false;
  INVARIANT(body_of(*statement) == body);
  INVARIANT(!verify_as_alices<Statement>(Signed::sign(std::string(body), kMallory)));
  if constexpr (std::is_same_v<Statement, RuleChange>) {
    Rules rules(kSite);
    sure(rules.apply(rules.propose(statement->edits)));
  }
  return true;
}

template <typename Statement>
Parser statement_parser(const Statement& seed) {
  return {check_statement<Statement>, {body_of(seed)}};
}

const Seal kSampleSeal{{9, filled_with<Digest>(1)},
                       {filled_with<Digest>(2), filled_with<Digest>(3)}};

std::string countersigned_sample() {
  return Seal::countersign(signed_by(kStoraged, kSampleSeal), kLhashd);
}

// Here the signatures are the fuzzer's too.
bool check_countersigned(std::string_view bytes) {
  static const std::string genuine = countersigned_sample();
  const bool is_seal = accepted(Seal::verify_countersigned(kServers, bytes));
  INVARIANT(is_seal == (bytes.empty() || bytes == genuine));
  return is_seal;
}

bool is_stored(const InodeChange& change, const std::vector<lhashd::VerifiedReceipt>& receipts) {
  const Operation store{OperationKind::kStore,
                        {change.new_address, change.new_size, change.inode, change.filegroup}};
  return std::any_of(receipts.begin(), receipts.end(), [&](const auto& link) {
    const auto operations = sure(Request::decode(kSite, link.receipt.subject.body())).operations;
    return std::find(operations.begin(), operations.end(), store) != operations.end();
  });
}

// The parts are a commit, bytes for the payload's end, and requests, which get their grants.
bool check_commit_payload(std::string_view input) {
  const auto parts = parts_of(input, 2);
  Result<Commit> commit = Commit::verify(kSite, Signed::sign(std::string(parts[0]), kAlice));
  if (!commit) return false;
  ByteWriter receipts;
  for (size_t i = 2; i < std::min<size_t>(parts.size(), 6); ++i) {
    const Receipt receipt = granted(Signed::sign(std::string(parts[i]), kAlice));
    receipt.write_to(receipts);
    if (i - 2 < commit->grants.size()) commit->grants[i - 2] = receipt.grant.digest();
  }
  ByteWriter payload;
  payload.put_sized(signed_by(kAlice, *commit).bytes()).append(receipts.view()).append(parts[1]);

  const auto verified = lhashd::verify_commit(
      {kSite, kServers.storaged, kAlice.public_key(), kAliceId, kNonce}, payload.view());
  if (!accepted(verified)) return false;
  INVARIANT(commit->user == kAliceId && commit->nonce == kNonce);
  INVARIANT(verified->receipts.size() == commit->grants.size());
  for (const auto& link : verified->receipts) INVARIANT(link.stream == kNonce);
  for (const InodeChange& change : commit->changes) {
    INVARIANT(!lhashd::brings_new_block(change) || is_stored(change, verified->receipts));
  }
  return true;
}

}  // namespace

Target statements_target() {
  const PublicKey& key = kAlice.public_key();
  const auto digest = filled_with<Digest>(9);
  const BlockRef block = block_of("an inode");
  Request request = alice_asks(0, OperationKind::kStore, block);
  request.operations.push_back({OperationKind::kFree, block_of("an older inode")});
  const Commit commit{
      kAliceId,
      key,
      kNonce,
      1,
      {digest},
      {{kInode, InodeState::kLive, kShare, 0, {}, block.address, block.size},
       {InodeNumber{raw(kInode) + 1}, InodeState::kDeleted, kShare, 3, block.address}}};
  const std::vector edits{RuleEdit::add_signer(key, kAliceId, 5), RuleEdit::remove_signer({}),
                          RuleEdit::set_access(kShare, kAliceId, Access::kWrite),
                          RuleEdit::set_quota(kAliceId, kGiB)};
  const Idata idata{block.address, block.size, 1, kShare};
  return {
      statement_parser(request),
      statement_parser(commit),
      statement_parser(Grant{key, 2, digest, digest, digest}),
      statement_parser(RuleChange{1, digest, edits, {{kInode, kShare}}}),
      statement_parser(
          Order{1, Holds{3, 2, {1, 3}}, "root", {{AdjustmentKind::kDrop, block.address}}}),
      statement_parser(kSampleSeal),
      statement_parser(Restart{start_of_era(1), kSampleSeal.roots}),
      statement_parser(Testimony{digest, {2, digest}, block.address, 0, digest}),
      statement_parser(Claim{kAliceId, key, ClaimKind::kOwed, block.address, {2, digest}}),
      statement_parser(Writers{digest, kShare, {kAliceId, kMalloryId}}),
      statement_parser(InodeStanding{kInode, idata, {2, digest}, digest, {digest}}),
      statement_parser(Mark{1, 2, filled_with<RunId>(3)}),
      statement_parser(KeyClaim{key, kAlice.wrapping_key(), kServers.lhashd}),
      statement_parser(Delegation{kAliceId, key, key, key, 5, digest, "a wrapped seed"}),
      {check_countersigned, {countersigned_sample()}},
      {check_commit_payload, {joined({commit.encode(kSite), "", request.encode(kSite)})}},
  };
}

}  // namespace safius::fuzz
