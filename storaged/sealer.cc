#include "storaged/sealer.h"

#include "common/log.h"
#include "storaged/evidence.h"

namespace safius::storaged {
namespace {

constexpr size_t kListingBytes = kMiB;

bool means_damage(const Error& error) {
  return error.code == Errc::kCorrupt || error.code == Errc::kNotFound;
}

}  // namespace

Result<LedgerDraft> draft_of_rows(SealedLedger& ledger, LedgerTree tree, ByteView rows) {
  LedgerDraft draft = ledger.draft();
  TRY(read_rows(rows, [&](const Digest& path, std::string_view row) -> Status {
    const bool is_sound = tree == LedgerTree::kBlocks ? LedgerEntry::decode(row).has_value()
                                                      : !FactRow::of(row).value.empty();
    if (!is_sound) return fail(Errc::kInvalid, "row {} of the ledger is malformed", path.hex());
    draft.set_row({tree, path}, std::string(row));
    return {};
  }));
  return draft;
}

Sealer::Sealer(Disk& disk, const Config& config, const PackReader& reader, IndexKeeper& keeper,
               Rebaser& rebaser)
    : disk_(disk),
      config_(config),
      keys_(config.keys()),
      directory_(config.data_dir + "/ledger"),
      reader_(reader),
      keeper_(keeper),
      rebaser_(rebaser) {}

// Runs `work` a second time if the first found the ledger damaged.
template <typename T, typename Work>
Result<T> Sealer::with_ledger(const Work& work) {
  const std::lock_guard lock(mutex_);
  for (int attempt = 0;; ++attempt) {
    TRY(open());
    Result<T> done = work();
    if (done || !is_damaged_ || attempt > 0) return done;
    log::warning("the sealed ledger is damaged: {}", done.error().message);
  }
}

template <typename T>
Result<T> Sealer::noted(Result<T> result) {
  if (!result && means_damage(result.error())) is_damaged_ = true;
  return result;
}

Status Sealer::check_running() const {
  if (stopped_) return fail(Errc::kUnavailable, "storaged is stopping");
  return {};
}

Status Sealer::check_on_chain(const Position& position) {
  return keeper_.read([&](Index& index) -> Status {
    const Summary summary = index.summary();
    if (position.sequence > summary.sequence) {
      return fail(Errc::kInvalid, "grant {} is past the head, which is grant {}", position.sequence,
                  summary.sequence);
    }
    ASSIGN(const auto row, index.find<RecordRow>(key_of(Table::kLinks, position.sequence)));
    if (!row) return {};
    ASSIGN(const Signed grant, Signed::parse(row->grant));
    if (grant.digest() == position.grant) return {};
    return fail(Errc::kInvalid, "storaged's chain has another grant {}", position.sequence);
  });
}

Result<Sealer::Supplied> Sealer::parse_links(ByteView links) const {
  Supplied supplied;
  for (ByteReader reader(links); reader.remaining() > 0;) {
    ASSIGN(Receipt receipt, Receipt::read_from(reader));
    ASSIGN(const Grant grant, receipt.verify(keys_.site, keys_.storaged));
    supplied.emplace(grant.sequence, std::move(receipt));
  }
  return supplied;
}

void Sealer::close() {
  proposal_.reset();
  run_.reset();
  ledger_.reset();
  position_ = {};
}

Status Sealer::open() {
  if (!ledger_ && !is_damaged_) {
    auto opened = noted(SealedLedger::open(disk_, directory_, keys_));
    if (opened) {
      ledger_ = std::move(*opened);
      position_ = ledger_->seal().position;
    } else if (!is_damaged_) {
      return Failure(opened.error());
    }
  }
  return is_damaged_ || position_.sequence < keeper_.summary().base ? refill() : Status();
}

Status Sealer::refill() {
  close();
  TRY(Index::destroy(disk_, directory_));
  is_damaged_ = false;
  ASSIGN(ledger_, SealedLedger::open(disk_, directory_, keys_));
  if (keeper_.summary().base == 0) return {};
  log::info("filling the sealed ledger from the base");
  Status copied = copy_base();
  if (!copied) close();
  return copied;
}

Status Sealer::copy_base() {
  BaseId id;
  for (uint32_t number = 0;; ++number) {
    TRY(check_running());
    ASSIGN(const auto body, read_record(keeper_, reader_, key_of(Table::kBaseParts, number)));
    const BasePart part = body ? BasePart::decode(body->view()) : BasePart();
    if (number == 0) id = part.base;
    if (!body || part.base != id) {
      return fail(Errc::kCorrupt,
                  "storaged has lost its sealed ledger and part of the copy in its packs; put them "
                  "back, or run `safius-admin accept-loss`");
    }
    if (part.has_rows()) {
      ASSIGN(LedgerDraft draft, draft_of_rows(*ledger_, LedgerTree{raw(part.kind)}, part.contents));
      TRY(commit(std::move(draft), {}, ""));
    } else if (part.kind == PartKind::kEnd) {
      const BaseEnd end = BaseEnd::decode(part.contents);
      ASSIGN(const Position position, end.position(keys_, id.sequence));
      return commit(ledger_->draft(), position, end.seal);
    }
  }
}

Status Sealer::commit(HashedDraft& hashed, const Position& position,
                      const std::string& countersigned) {
  TRY(noted(countersigned.empty() ? ledger_->commit_part(hashed)
                                  : ledger_->commit(hashed, countersigned)));
  position_ = position;
  return {};
}

Status Sealer::commit(LedgerDraft draft, const Position& position,
                      const std::string& countersigned) {
  ASSIGN(const auto hashed, noted(ledger_->hash(std::move(draft))));
  return commit(*hashed, position, countersigned);
}

Result<std::optional<CheckedLink>> Sealer::next_link(const Supplied& supplied) {
  const Position& before = run_->position;
  ASSIGN(const auto own, read_link(keeper_, reader_.tolerant([](PackId) {}), before.sequence + 1));
  if (own) {
    if (Result<CheckedLink> link = check_next_link(keys_, before, *own)) return std::move(*link);
  }
  const auto found = supplied.find(before.sequence + 1);
  if (found == supplied.end()) return std::nullopt;
  lacked_links_ = true;
  return check_next_link(keys_, before, found->second);
}

Result<uint64_t> Sealer::prepare(uint64_t through, const Supplied& supplied, bool one_round) {
  if (proposal_ && proposal_->position.sequence == through) return 0;
  proposal_.reset();
  if (!run_ || run_->position.sequence > through) run_.emplace(Run{ledger_->draft(), position_});
  while (run_->position.sequence < through) {
    TRY(check_running());
    if (run_->weight >= kPruneRoundWeight) {
      const Position reached = run_->position;
      LedgerDraft draft = std::move(run_->draft);
      run_.reset();
      if (one_round) {
        return fail(Errc::kLimit, "one round of pruning ends at grant {}", reached.sequence);
      }
      if (const Status written = commit(std::move(draft), reached, ""); !written) {
        close();
        return Failure(written.error());
      }
      run_.emplace(Run{ledger_->draft(), position_});
    }
    ASSIGN(const auto link, next_link(supplied));
    if (!link) return run_->position.sequence + 1;
    ASSIGN(const auto breach, noted(apply_to_ledger(run_->draft, link->subject)));
    if (breach) {
      return fail(Errc::kInvalid, "the ledger cannot take grant {}: {}", link->grant.sequence,
                  breach->error.message);
    }
    run_->position = link->position;
    run_->weight += weight_of(link->subject);
  }
  Run run = std::move(*run_);
  run_.reset();
  ASSIGN(auto hashed, noted(ledger_->hash(std::move(run.draft))));
  proposal_.emplace(Proposal{std::move(hashed), run.position});
  return 0;
}

Result<uint64_t> Sealer::reach(const std::string& countersigned, const Supplied& supplied) {
  ASSIGN(const Seal seal, Seal::verify_countersigned(keys_, countersigned));
  if (seal.position.sequence < std::max(position_.sequence, keeper_.summary().sealed)) {
    return fail(Errc::kStale, "storaged has a later seal than that at grant {}",
                seal.position.sequence);
  }
  TRY(check_on_chain(seal.position));
  if (seal == ledger_->seal()) return 0;
  ASSIGN(const uint64_t missing, prepare(seal.position.sequence, supplied, false));
  if (missing != 0) return missing;
  if (seal != Seal{proposal_->position, proposal_->hashed->roots()}) {
    return fail(Errc::kInvalid, "storaged's chain gives another ledger at grant {} than the seal",
                seal.position.sequence);
  }
  if (const Status written = commit(*proposal_->hashed, seal.position, countersigned); !written) {
    close();
    return Failure(written.error());
  }
  proposal_.reset();
  return 0;
}

// A ledger that was filled again stands at the base, which can be behind the seal.
Result<uint64_t> Sealer::catch_up(const Supplied& supplied) {
  const Summary summary = keeper_.summary();
  if (position_.sequence < summary.sealed) return reach(summary.seal, supplied);
  if (position_ == ledger_->seal().position) return 0;
  return fail(Errc::kBusy, "storaged's ledger waits for its seal; run `safius-admin prune`");
}

Status Sealer::start() {
  const std::lock_guard lock(mutex_);
  if (!disk_.exists(directory_)) return {};
  ASSIGN(ledger_, noted(SealedLedger::open(disk_, directory_, keys_)));
  position_ = ledger_->seal().position;
  if (position_.sequence == 0 || position_.sequence < keeper_.summary().sealed) return {};
  TRY(check_on_chain(position_));
  TRY(rebaser_.note_seal(*ledger_, false));
  if (!can_be_mended(keeper_.summary())) return {};
  return noted(rebaser_.rebase(*ledger_, [] { return Status(); }));
}

Result<Sealer::Proposed> Sealer::propose(uint64_t base, uint64_t through, ByteView links) {
  ASSIGN(const Supplied supplied, parse_links(links));
  if (through <= base || through > keeper_.head_sequence()) {
    return fail(Errc::kInvalid, "grant {} is not between the seal and the head", through);
  }
  return with_ledger<Proposed>([&]() -> Result<Proposed> {
    ASSIGN(uint64_t missing, catch_up(supplied));
    if (missing != 0) return Proposed{"", missing};
    if (position_.sequence != base) {
      return fail(Errc::kStale, "storaged's seal is at grant {}, not {}", position_.sequence, base);
    }
    ASSIGN(missing, prepare(through, supplied, true));
    if (missing != 0) return Proposed{"", missing};
    TRY(check_on_chain(proposal_->position));
    const Seal seal{proposal_->position, proposal_->hashed->roots()};
    return Proposed{std::string(Signed::sign(seal.encode(keys_.site), config_.identity).bytes())};
  });
}

Result<Sealer::Descent> Sealer::descend(const RowName& name, size_t bits) {
  const std::lock_guard lock(mutex_);
  if (!proposal_) return fail(Errc::kStale, "storaged has no proposal to look into");
  ASSIGN(const Digest hash, noted(proposal_->hashed->hash_under(name, bits)));
  if (bits < kPathBits) return Descent{hash};
  ASSIGN(const MerkleWitness witness, noted(proposal_->hashed->witness(name)));
  ByteWriter writer;
  witness.write_to(writer);
  return Descent{hash, writer.take()};
}

Result<uint64_t> Sealer::seal(const std::string& countersigned, ByteView links,
                              const std::optional<std::set<Nonce>>& live) {
  if (countersigned.empty()) return fail(Errc::kInvalid, "the call has no seal");
  ASSIGN(const Supplied supplied, parse_links(links));
  return with_ledger<uint64_t>([&]() -> Result<uint64_t> {
    ASSIGN(const uint64_t missing, reach(countersigned, supplied));
    if (missing != 0) return missing;
    TRY(rebaser_.note_seal(*ledger_, lacked_links_));
    lacked_links_ = false;
    if (live) TRY(rebaser_.drop_batches(*live));
    // The seal stands without a base, and the next one tries again.
    const Status rebased = noted(rebaser_.rebase(*ledger_, [&] { return check_running(); }));
    if (rebased) return 0;
    if (is_damaged_) return Failure(rebased.error());
    log::warning("sealed links are kept for now: {}", rebased.error().message);
    return 0;
  });
}

Result<Sealer::Listing> Sealer::list_rows(const RowName& from) {
  return with_ledger<Listing>([&]() -> Result<Listing> {
    ASSIGN(const uint64_t missing, catch_up({}));
    if (missing != 0) {
      return fail(Errc::kCorrupt, "storaged has lost its sealed ledger and link {}", missing);
    }
    ByteWriter rows;
    TRY(noted(ledger_->scan(from, [&](const Digest& path, std::string_view row) -> Result<bool> {
      write_row(rows, path, row);
      return rows.size() < kListingBytes;
    })));
    return Listing{ledger_->countersigned(), rows.take()};
  });
}

}  // namespace safius::storaged
