#include "lhashd/notary/pruning.h"

#include "common/limits.h"
#include "common/wire/ledger.pb.h"
#include "common/wire/storage.pb.h"
#include "lhashd/notary/annexes.h"
#include "lhashd/roster.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMostNoncesListed = 32768;

// The receipts that lhashd holds from `first` on, as many as fit in a payload.
Result<std::string> receipts_from(Evidence& evidence, uint64_t first, uint64_t through) {
  ByteWriter writer;
  for (uint64_t next = first; next <= through; ++next) {
    ASSIGN(const auto receipt, evidence.receipt(next));
    if (!receipt || writer.size() + receipt->encoded_bytes() > kMaxStoragePayloadBytes) break;
    receipt->write_to(writer);
  }
  return writer.take();
}

// Repeats a call with the links that storaged asks for, as long as it gets further.
template <typename Reply>
Result<Reply> call_with_links(Notary& notary, uint16_t method, const Message& call,
                              uint64_t through) {
  std::string links;
  for (uint64_t asked = 0;;) {
    Reply reply;
    const auto answered = notary.chain.line.call(method, call, reply, links, kSlowCallTimeout);
    if (!answered) return Chain::unanswered(answered.error());
    if (reply.missing_link() == 0) return reply;
    ASSIGN(links, receipts_from(notary.core.evidence, reply.missing_link(), through));
    if (links.empty() || std::exchange(asked, reply.missing_link()) >= reply.missing_link()) {
      return fail(Errc::kUnavailable, "storaged cannot get past its grant {}",
                  reply.missing_link());
    }
  }
}

Result<ledger::DescendReply> ask_under(Notary& notary, const RowName& name, size_t bits) {
  ledger::DescendCall call;
  call.set_tree(raw(name.tree));
  call.set_path(name.path.str());
  call.set_bits(static_cast<uint32_t>(bits));
  ledger::DescendReply reply;
  const auto answered = notary.chain.line.call(ledger::DESCEND, call, reply);
  if (!answered) return Chain::unanswered(answered.error());
  return reply;
}

// Follows the difference down to one row, bit by bit, and has the Court say whether it is
// storaged's.
Failure dispute_roots(Notary& notary, HashedDraft& ours, const Seal& theirs,
                      const std::string& proposal) {
  return stopped_by([&]() -> Result<Finding> {
    RowName name{ours.roots().blocks != theirs.roots.blocks ? LedgerTree::kBlocks
                                                            : LedgerTree::kFacts};
    for (size_t bit = 0; bit < kPathBits; ++bit) {
      ASSIGN(const Digest own_zeros, ours.hash_under(name, bit + 1));
      ASSIGN(const auto reply, ask_under(notary, name, bit + 1));
      if (reply.hash() == own_zeros.str()) {
        name.path.bytes[bit / 8] |= static_cast<uint8_t>(0x80 >> bit % 8);
      }
    }
    ASSIGN(const auto reply, ask_under(notary, name, kPathBits));
    Proof proof{
        Offence::kFalseLedger,
        {proposal, ByteWriter().put(name.tree).put(name.path).append(reply.witness()).take()}};
    ASSIGN(proof.history, notary.chain.history(theirs.position.sequence));
    Result<Finding> finding = notary.court.convict(std::move(proof));
    if (finding || finding.error().code != Errc::kInvalid) return finding;
    return fail(Errc::kUnavailable,
                "storaged signed another ledger than lhashd's at grant {}, and does not show where "
                "they differ",
                theirs.position.sequence);
  }());
}

Status seal_round(Notary& notary, uint64_t head) {
  const ServerKeys keys = server_keys(notary.core);
  LedgerDraft draft = notary.ledger->draft();
  ASSIGN(const Position end, notary.chain.run(draft, {}, head, kPruneRoundWeight));
  ASSIGN(const auto hashed, notary.ledger->hash(std::move(draft)));

  ledger::ProposeCall call;
  call.set_base(notary.ledger->seal().position.sequence);
  call.set_through(end.sequence);
  ASSIGN(const auto reply,
         call_with_links<ledger::ProposeReply>(notary, ledger::PROPOSE, call, end.sequence));
  const Result<Signed> proposal = Signed::parse(reply.proposal());
  if (!proposal) return Chain::unanswered(proposal.error());
  const Result<Seal> theirs = Seal::verify(keys.site, keys.storaged, *proposal);
  if (!theirs) return Chain::unanswered(theirs.error());
  if (theirs->position != end) {
    return fail(Errc::kUnavailable, "storaged signed a ledger at another grant than {}",
                end.sequence);
  }
  if (theirs->roots != hashed->roots()) {
    return dispute_roots(notary, *hashed, *theirs, reply.proposal());
  }
  const std::string seal = Seal::countersign(*proposal, notary.core.self.identity);
  Status kept = notary.core.journal.write_beside(
      Annex::kSeal, [&] { return encode_seal_annex(*hashed, seal); },
      [&] { return notary.ledger->commit(*hashed, seal); });
  if (!kept) notary.core.journal.give_up(kept.error());
  return kept;
}

// How far each mount has handed in its receipts, by nonce.
std::map<Nonce, uint64_t> deliveries(Core& core) {
  std::map<Nonce, uint64_t> delivered;
  const std::lock_guard lock(core.mutex);
  for (const auto& [id, mount] : core.mounts.all()) {
    delivered[mount->row.nonce] = mount->progress.last_delivered;
  }
  return delivered;
}

Status finish_pruning(Notary& notary, const std::map<MountId, uint64_t>& commits) {
  Core& core = notary.core;
  TRY(core.evidence.drop_commits(commits));
  for (const Offence offence :
       {Offence::kRollback, Offence::kLostLink, Offence::kForgedLink, Offence::kFalseLedger}) {
    TRY(notary.findings.settle(name_of(offence), {}, FindingState::kMended));
  }
  TRY(notary.findings.settle(kUnresponsive, {}, FindingState::kMended));
  TRY(notary.findings.settle(kUnresponsive, kPruningTopic, FindingState::kMended));
  notary.last_prune_seconds = now_seconds(core.env.clock);
  Batch batch;
  batch.put(key_of(Table::kLastPrune), encode_row(NumberRow{notary.last_prune_seconds}));
  return core.journal.write(batch);
}

}  // namespace

bool is_storaged_stuck(Notary& notary) {
  storage::StatusReply reply;
  return notary.chain.line.call(storage::STATUS, storage::StatusCall(), reply) &&
         !reply.fault().empty();
}

Status deliver_seal(Notary& notary) {
  const uint64_t sealed = notary.ledger->seal().position.sequence;
  if (sealed == 0) return {};
  // A mount attaches before it stores, so this has every stream under the seal that lives on.
  const std::map<Nonce, uint64_t> delivered = deliveries(notary.core);
  ledger::SealCall call;
  call.set_seal(notary.ledger->countersigned());
  call.set_keep_all_streams(delivered.size() > kMostNoncesListed);
  if (!call.keep_all_streams()) {
    for (const auto& [nonce, sequence] : delivered) call.mutable_live_nonces()->append(nonce.str());
  }
  TRY(call_with_links<ledger::SealReply>(notary, ledger::SEAL, call, sealed));
  return notary.core.evidence.drop_links(sealed, delivered);
}

Result<Pruned> prune(Notary& notary) {
  Evidence& evidence = notary.core.evidence;
  TRY(notary.core.journal.writable());
  std::unique_lock lock(notary.mutex);
  const Evidence::Size before = evidence.size();
  // The grants of these commits are all behind the head that is asked for next.
  ASSIGN(const auto commits, evidence.last_commits());
  ASSIGN(const Chain::Answer answer, notary.chain.challenge());
  const uint64_t head = answer.testimony.head.sequence;
  TRY(deliver_seal(notary));
  while (notary.ledger->seal().position.sequence < head) {
    TRY(seal_round(notary, head));
    TRY(deliver_seal(notary));
    // A verdict that came in after the last round would be taken for mended.
    if (notary.ledger->seal().position.sequence >= head) break;
    // Lets an order or a dispute in.
    lock.unlock();
    std::this_thread::yield();
    lock.lock();
  }
  TRY(finish_pruning(notary, commits));
  return Pruned{before, evidence.size()};
}

}  // namespace safius::lhashd
