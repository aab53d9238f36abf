#include "common/ledger/sealed_ledger.h"

#include "common/text.h"

namespace safius {
namespace {

// StoredTree has the keys that start below these.
constexpr std::string_view kHeadKey = "S";  // both trees' hashes and row counts, then the seal
constexpr uint8_t kHeldTable = 'H';         // died, address, born: nothing

std::string held_key(const Address& address, const Reference& held) {
  return ByteWriter().put(kHeldTable).put(held.died).put(address).put(held.born).take();
}

// Lets a visitor that can fail drive a Database scan.
template <typename Visit>
Status scan_with(Database& database, const std::string& from, const Visit& visit) {
  Result<bool> last = true;
  TRY(database.scan(from.substr(0, 1), from, [&](std::string_view key, std::string_view value) {
    last = visit(ByteReader(key.substr(1)), value);
    return last && *last;
  }));
  TRY(last);
  return {};
}

}  // namespace

Result<Digest> HashedDraft::hash_under(const RowName& name, size_t bits) {
  return tree(name.tree).hash_under(name.path, bits);
}

Result<MerkleWitness> HashedDraft::witness(const RowName& name) {
  return tree(name.tree).witness(name.path);
}

Result<std::unique_ptr<SealedLedger>> SealedLedger::open(Disk& disk, const std::string& directory,
                                                         const ServerKeys& keys) {
  ASSIGN(auto database, Database::open(disk, directory, true, {}));
  ASSIGN(const auto head, database->get(kHeadKey));
  std::unique_ptr<SealedLedger> ledger(new SealedLedger(std::move(database), keys));
  if (!head) return ledger;
  ByteReader reader(*head);
  for (Subtree& top : ledger->tops_) top = {reader.get<Digest>(), reader.get<uint64_t>()};
  ledger->countersigned_ = reader.get_sized();
  const Result<Seal> seal = Seal::verify_countersigned(keys, ledger->countersigned_);
  if (!seal && seal.error().code == Errc::kUnsupported) {
    return fail(seal.error(), "the ledger in " + quote(directory));
  }
  if (!reader.finished() || !seal ||
      seal->roots != LedgerRoots{ledger->tops_[0].hash, ledger->tops_[1].hash}) {
    return fail(Errc::kCorrupt, "the ledger in {} is not one that both servers signed",
                quote(directory));
  }
  ledger->seal_ = *seal;
  return ledger;
}

Seal SealedLedger::seal() const {
  const std::lock_guard lock(mutex_);
  return seal_;
}

std::string SealedLedger::countersigned() const {
  const std::lock_guard lock(mutex_);
  return countersigned_;
}

Result<std::string> SealedLedger::row(const RowName& name) {
  ASSIGN(auto found, database_->get(StoredTree::row_key(name)));
  return std::move(found).value_or("");
}

Status SealedLedger::scan(const RowName& from, const RowVisitor& visit) {
  return scan_with(
      *database_, StoredTree::row_key(from),
      [&](ByteReader key, std::string_view row) { return visit(key.get<Digest>(), row); });
}

Status SealedLedger::scan_held(uint32_t least_died, const HeldVisitor& visit) {
  const auto decode = [&](ByteReader key, std::string_view) {
    const auto died = key.get<uint32_t>();
    const auto address = key.get<Address>();
    return visit(address, key.get<uint32_t>(), died);
  };
  return scan_with(*database_, held_key({}, {.died = least_died}), decode);
}

LedgerDraft SealedLedger::draft() {
  return {keys_.site, [this](const RowName& name) { return row(name); }};
}

Result<std::unique_ptr<HashedDraft>> SealedLedger::hash(LedgerDraft draft) {
  std::unique_ptr<HashedDraft> hashed(new HashedDraft(std::move(draft)));
  {
    const std::lock_guard lock(mutex_);
    hashed->tops_ = tops_;
  }
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    Subtree& top = hashed->tops_[raw(tree) - 1];
    hashed->trees_[raw(tree) - 1].emplace(*database_, keys_.site, tree, top, hashed->draft_);
    ASSIGN(top, hashed->tree(tree).rehash());
  }
  hashed->roots_ = {hashed->tops_[0].hash, hashed->tops_[1].hash};
  return hashed;
}

Status SealedLedger::commit(HashedDraft& draft, const std::string& countersigned_seal) {
  ASSIGN(const Seal seal, Seal::verify_countersigned(keys_, countersigned_seal));
  if (seal.roots != draft.roots()) {
    return fail(Errc::kInvalid, "the ledger does not have the roots that were sealed at grant {}",
                seal.position.sequence);
  }
  TRY(write(draft, countersigned_seal, Durability::kSynced));
  const std::lock_guard lock(mutex_);
  seal_ = seal;
  countersigned_ = countersigned_seal;
  return {};
}

Status SealedLedger::commit_part(HashedDraft& draft) { return write(draft, "", Durability::kLazy); }

Status SealedLedger::write(HashedDraft& draft, const std::string& countersigned_seal,
                           Durability durability) {
  WriteBatch batch;
  for (const auto& tree : draft.trees_) tree->write_to(batch);
  for (const auto& [name, change] : draft.draft_.rows()) {
    if (name.tree != LedgerTree::kBlocks) break;
    if (change.is_read && change.before == change.after) continue;
    ASSIGN(const std::string old_row, change.is_read ? change.before : row(name));
    ASSIGN(const LedgerEntry before, LedgerEntry::decode(old_row));
    ASSIGN(const LedgerEntry after, LedgerEntry::decode(change.after));
    const Address address = name.address();
    for (const Reference& each : before.held_references()) batch.erase(held_key(address, each));
    for (const Reference& each : after.held_references()) batch.put(held_key(address, each), "");
  }
  ByteWriter head;
  for (const Subtree& top : draft.tops_) head.put(top.hash).put(top.rows);
  batch.put(kHeadKey, head.put_sized(countersigned_seal).take());
  TRY(database_->write(batch, durability));
  const std::lock_guard lock(mutex_);
  tops_ = draft.tops_;
  return {};
}

}  // namespace safius
