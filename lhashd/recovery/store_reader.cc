#include "lhashd/recovery/store_reader.h"

#include "common/limits.h"
#include "common/os/tree_removal.h"
#include "common/wire/ledger.pb.h"
#include "common/wire/storage.pb.h"
#include "lhashd/core.h"
#include "lhashd/notary/chain.h"
#include "nbd_volmgr/blocks/load_check.h"

namespace safius::lhashd {
namespace {

constexpr uint64_t kLinksPerFetch = 4096;
// After this many in a row, storaged is asked for no more links.
constexpr uint64_t kMostLinksMissed = 4096;

// False if `path` was the last of all.
bool advance(Digest& path) {
  for (size_t i = Digest::kSize; i-- > 0;) {
    if (++path.bytes[i] != 0) return true;
  }
  return false;
}

// A gap upsets the numbering of what follows. Anything else that storaged must not grant stays out.
Result<bool> apply_unless_illegal(LedgerRows& rows, const Subject& subject) {
  ASSIGN(const auto breach, apply_to_ledger(rows, subject));
  if (!breach) return true;
  if (breach->error.code == Errc::kDenied || breach->error.code == Errc::kStale) return false;
  TRY(apply_to_ledger(rows, subject, {.is_lenient = true}));
  return !breach->block;
}

std::optional<CheckedLink> sound_link(const ServerKeys& keys, const std::optional<Receipt>& receipt,
                                      uint64_t sequence) {
  if (!receipt) return std::nullopt;
  const Result<Grant> grant = receipt->verify(keys.site, keys.storaged);
  if (!grant || grant->sequence != sequence) return std::nullopt;
  Result<Subject> subject = verify_subject(keys.site, keys.lhashd, receipt->subject);
  if (!subject) return std::nullopt;
  return CheckedLink{*grant, {sequence, receipt->grant.digest()}, std::move(*subject)};
}

}  // namespace

Result<Position> StoreReader::head() {
  storage::StatusReply reply;
  if (const auto asked = line.call(storage::STATUS, storage::StatusCall(), reply); !asked) {
    return Chain::unanswered(asked.error());
  }
  if (reply.head_grant().empty()) return Position{};
  const Result<Signed> statement = Signed::parse(reply.head_grant());
  const Result<Grant> grant = statement.and_then([&](const Signed& found) {
    return Grant::verify(core_.config.site, core_.config.storaged_key, found);
  });
  if (!grant) return Chain::unanswered(grant.error());
  return Position{grant->sequence, statement->digest()};
}

Result<std::string> StoreReader::copy_tree(LedgerCopy& copy, LedgerTree tree) {
  ledger::ListRowsCall call;
  call.set_tree(raw(tree));
  for (Digest from;;) {
    call.set_from(from.str());
    ledger::ListRowsReply reply;
    ASSIGN(const Buffer payload, line.call(ledger::LIST_ROWS, call, reply));
    if (payload.size() == 0) return reply.seal();
    for (ByteReader reader(payload.view()); reader.remaining() > 0;) {
      const auto path = reader.get<Digest>();
      const std::string_view row = reader.get_sized();
      if (!reader.ok() || path < from || row.empty()) {
        return fail(Errc::kCorrupt, "storaged's list of its ledger is malformed");
      }
      copy.rows().set_row({tree, path}, std::string(row));
      from = path;
      if (!advance(from)) return reply.seal();
    }
    TRY(copy.make_room());
  }
}

Result<Position> StoreReader::copy_sealed(LedgerCopy& copy, const std::string& scratch) {
  const ServerKeys keys = server_keys(core_);
  TRY(copy_tree(copy, LedgerTree::kBlocks));
  ASSIGN(const std::string countersigned, copy_tree(copy, LedgerTree::kFacts));
  const Result<Seal> seal = Seal::verify_countersigned(keys, countersigned);
  if (!seal) {
    return fail(Errc::kCorrupt, "storaged's seal is not one that lhashd signed: {}",
                seal.error().message);
  }
  LedgerRoots roots;
  {
    ASSIGN(const auto hashed_in, SealedLedger::open(core_.env.disk, scratch, keys));
    ASSIGN(const auto hashed, copy.fill(*hashed_in));
    roots = hashed->roots();
  }
  TRY(remove_tree(core_.env.disk, scratch));
  if (roots == seal->roots) return seal->position;
  return fail(Errc::kCorrupt, "storaged's ledger is not the one that was sealed at grant {}",
              seal->position.sequence);
}

Result<std::optional<Receipt>> StoreReader::fetch_link(uint64_t sequence, uint64_t last) {
  if (sequence < first_fetched_ || sequence - first_fetched_ >= fetched_.size()) {
    first_fetched_ = sequence;
    fetched_.clear();
    ledger::LinksCall call;
    call.set_first(sequence);
    call.set_most(std::min(last - sequence + 1, kLinksPerFetch));
    ledger::LinksReply reply;
    const Result<Buffer> payload = line.call(ledger::LINKS, call, reply);
    if (!payload && payload.error().code == Errc::kUnavailable) return Failure(payload.error());
    for (ByteReader reader(payload ? payload->view() : ByteView()); reader.remaining() > 0;) {
      Result<Receipt> next = Receipt::read_from(reader);
      if (!next) break;
      fetched_.push_back(std::move(*next));
    }
    if (fetched_.empty()) return std::nullopt;
  }
  return fetched_[sequence - first_fetched_];
}

Result<StoreReader::Gaps> StoreReader::replay(LedgerCopy& copy, Position from, Evidence* held,
                                              const PlaceVisitor& visit) {
  const ServerKeys keys = server_keys(core_);
  ASSIGN(Position last, head());
  const uint64_t last_held = held != nullptr ? held->latest().sequence : 0;
  Gaps gaps;
  for (uint64_t next = from.sequence + 1; next <= std::max(last.sequence, last_held); ++next) {
    std::optional<Receipt> receipt;
    if (held != nullptr) {
      ASSIGN(receipt, held->receipt(next));
    }
    if (!receipt && next <= last.sequence) {
      ASSIGN(receipt, fetch_link(next, last.sequence));
    }
    const std::optional<CheckedLink> link = sound_link(keys, receipt, next);
    if (!link) {
      ++gaps.missing;
      if (next - from.sequence >= kMostLinksMissed) last = {};
      if (next < last.sequence || held == nullptr) continue;
      ASSIGN(const uint64_t next_held, held->next_held(next));
      next = std::min(next_held, last_held + 1) - 1;
      last = {};
      continue;
    }
    if (next == from.sequence + 1 && link->grant.previous != from.grant) ++gaps.missing;
    ASSIGN(const bool is_legal, apply_unless_illegal(copy.rows(), link->subject));
    if (!is_legal) ++gaps.illegal;
    TRY(copy.make_room());
    from = link->position;
    if (visit) visit(from);
  }
  return gaps;
}

Result<std::string> StoreReader::load(const BlockRef& block) {
  storage::LoadCall call;
  call.set_addresses(block.address.str());
  storage::LoadReply reply;
  const Result<Buffer> payload = line.call(storage::LOAD, call, reply);
  if (!payload) return Chain::unanswered(payload.error());
  if (reply.outcomes_size() == 1 && reply.outcomes(0) == storage::LoadReply::UNREADABLE) {
    return Chain::unanswered(out_of_reach(block).value());
  }
  if (reply.outcomes_size() != 1 || reply.outcomes(0) != storage::LoadReply::FOUND) {
    return fail(Errc::kCorrupt, "block {} is missing from the store", block.address.hex());
  }
  return std::string(chars_of(payload->view()));
}

Result<std::unique_ptr<CheckpointReader>> StoreReader::open_checkpoint(LedgerCopy& copy) {
  ASSIGN(const std::string root, copy.rows().fact(fact_key(Fact::kCheckpoint)));
  if (root.empty()) return fail(Errc::kNotFound, "the store has no checkpoint of lhashd's state");
  return CheckpointReader::open(core_.config.site, core_.self.identity, root,
                                [this](const BlockRef& block) { return load(block); });
}

}  // namespace safius::lhashd
