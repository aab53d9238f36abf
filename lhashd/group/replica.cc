#include "lhashd/group/replica.h"

#include "common/text.h"
#include "lhashd/notary/annexes.h"
#include "lhashd/state_directory.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

Result<std::unique_ptr<Replica>> Replica::open(const Env& env, const Config& config,
                                               std::string address) {
  ASSIGN(auto journal, open_state(env.disk, config, [] {}));
  ASSIGN(const auto row, journal->get(key_of(Table::kGroupPlace)));
  if (!row) {
    return fail(Errc::kExists,
                "{} holds the state of a single lhashd; start a group from it with --form-group, "
                "or give a member that joins an empty state-dir",
                quote(config.state_dir));
  }
  ASSIGN(const Place place, Place::decode(*row));
  return std::make_unique<Replica>(env, config, std::move(address), std::move(journal), place);
}

Replica::Replica(const Env& env, const Config& config, std::string address,
                 std::unique_ptr<LocalJournal> journal, const Place& place)
    : env_(env),
      config_(config),
      address_(std::move(address)),
      journal_(std::move(journal)),
      place_(place) {}

Place Replica::place() {
  const std::lock_guard lock(mutex_);
  return place_;
}

Result<Place> Replica::sync() {
  std::unique_lock lock(mutex_);
  const Place durable = held_place_.value_or(place_);
  Batch batch;
  batch.put(key_of(Table::kGroupPlace), durable.encode());
  TRY(journal_->write_lazily(batch));
  lock.unlock();
  TRY(journal_->write({}));
  return durable;
}

Status Replica::follow(std::span<const Piece> pieces, const Place& end) {
  return take(pieces, end, true);
}

Status Replica::lead(std::span<const Piece> pieces, const Place& end) {
  return take(pieces, end, false);
}

void Replica::annex_is_kept() {
  const std::lock_guard lock(mutex_);
  held_place_.reset();
}

// Gives the item once it is whole.
Result<std::optional<std::string>> Replica::assemble(const Piece& piece) {
  if (piece.is_first) unfinished_.emplace();
  if (!unfinished_ || unfinished_->size() + piece.bytes.size() > kMostItemBytes) {
    return fail(Errc::kCorrupt, "an item of the log has no start or no end");
  }
  unfinished_->append(piece.bytes);
  return piece.is_last ? std::exchange(unfinished_, std::nullopt) : std::nullopt;
}

Status Replica::take(std::span<const Piece> pieces, const Place& end, bool keeps_annexes) {
  const std::lock_guard lock(mutex_);
  Batch batch;
  for (const Piece& piece : pieces) {
    if (piece.kind == ItemKind::kNewTerm) {
      // The last leader never finished it, so it has not happened.
      unfinished_.reset();
      held_place_.reset();
    } else if (piece.kind == ItemKind::kBatch && piece.is_first && piece.is_last) {
      TRY(decode_batch(piece.bytes, batch));
    } else {
      if (piece.is_first) held_place_ = place_;
      ASSIGN(const std::optional<std::string> item, assemble(piece));
      if (!item || (piece.kind != ItemKind::kBatch && !keeps_annexes)) continue;
      TRY(piece.kind == ItemKind::kBatch ? decode_batch(*item, batch)
                                         : keep_annex(piece.kind, *item));
      held_place_.reset();
    }
  }
  batch.put(key_of(Table::kGroupPlace), held_place_.value_or(end).encode());
  TRY(journal_->write_lazily(batch));
  place_ = end;
  return {};
}

Status Replica::keep_annex(ItemKind kind, std::string_view bytes) {
  if (kind == ItemKind::kProof) return keep_proof(env_.disk, config_.state_dir + "/proofs", bytes);
  if (kind == ItemKind::kRestart) {
    if (bytes == address_) return {};
    return fail(Errc::kStale, "{} has restarted the chain", printable(bytes));
  }
  const ServerKeys keys{config_.site, config_.storaged_key, config_.identity.public_key()};
  if (!ledger_) {
    ASSIGN(ledger_, SealedLedger::open(env_.disk, config_.state_dir + "/ledger", keys));
  }
  return keep_seal(*ledger_, keys, bytes);
}

}  // namespace safius::lhashd
