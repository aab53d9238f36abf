#include "lhashd/proof/proof.h"

namespace safius {
namespace {

constexpr size_t kMaxExhibits = 1 << 16;
constexpr size_t kLeastItemBytes = 4;

Failure malformed_proof() { return fail(Errc::kInvalid, "the proof is cut short or malformed"); }

Result<History> read_history(ByteReader& reader) {
  History history{std::string(reader.get_sized())};
  for (size_t left = reader.get_count(kLeastItemBytes, kMaxProofBytes); left > 0; --left) {
    ASSIGN(WitnessedRow row, WitnessedRow::read_from(reader));
    if (!history.rows.empty() && row.name <= history.rows.rbegin()->first) return malformed_proof();
    history.rows.emplace_hint(history.rows.end(), row.name, std::move(row.witness));
  }
  for (size_t left = reader.get_count(kLeastItemBytes, kMaxProofBytes); left > 0; --left) {
    ASSIGN(Receipt link, Receipt::read_from(reader));
    history.links.push_back(std::move(link));
  }
  return history;
}

}  // namespace

std::string_view name_of(Offence offence) {
  switch (offence) {
    case Offence::kLostBlock:
      return "lost-block";
    case Offence::kRollback:
      return "rollback";
    case Offence::kFork:
      return "fork";
    case Offence::kLostLink:
      return "lost-link";
    case Offence::kForgedLink:
      return "forged-link";
    case Offence::kIllegalGrant:
      return "illegal-grant";
    case Offence::kFalseLedger:
      return "false-ledger";
    case Offence::kFalseClaim:
      return "false-claim";
  }
  return "unknown";
}

void WitnessedRow::write_to(ByteWriter& writer) const {
  witness.write_to(writer.put(name.tree).put(name.path));
}

Result<WitnessedRow> WitnessedRow::read_from(ByteReader& reader) {
  WitnessedRow row{{reader.get<LedgerTree>(), reader.get<Digest>()},
                   MerkleWitness::read_from(reader)};
  const LedgerTree tree = row.name.tree;
  if (!reader.ok() || (tree != LedgerTree::kBlocks && tree != LedgerTree::kFacts)) {
    return malformed_proof();
  }
  return row;
}

std::string Proof::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kProof, site);
  writer.put(offence).put(static_cast<uint32_t>(exhibits.size()));
  for (const std::string& exhibit : exhibits) writer.put_sized(exhibit);
  writer.put_sized(history.seal).put(static_cast<uint32_t>(history.rows.size()));
  for (const auto& [name, witness] : history.rows) WitnessedRow{name, witness}.write_to(writer);
  writer.put(static_cast<uint32_t>(history.links.size()));
  for (const Receipt& link : history.links) link.write_to(writer);
  return writer.take();
}

Result<Proof> Proof::decode(const SiteId& site, std::string_view bytes) {
  ByteReader reader(bytes);
  TRY(read_preamble(reader, Kind::kProof, site));
  Proof proof{reader.get<Offence>()};
  proof.exhibits.resize(reader.get_count(kLeastItemBytes, kMaxExhibits));
  for (std::string& exhibit : proof.exhibits) exhibit = reader.get_sized();
  ASSIGN(proof.history, read_history(reader));
  if (!reader.finished()) return malformed_proof();
  return proof;
}

}  // namespace safius
