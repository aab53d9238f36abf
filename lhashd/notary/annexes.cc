#include "lhashd/notary/annexes.h"

namespace safius::lhashd {

std::string encode_seal_annex(const HashedDraft& draft, const std::string& seal) {
  ByteWriter writer;
  writer.put_sized(seal);
  for (const auto& [name, row] : draft.rows()) {
    if (row.is_read && row.before == row.after) continue;
    writer.put(name.tree).put(name.path).put_sized(row.after);
  }
  return writer.take();
}

Status keep_seal(SealedLedger& ledger, const ServerKeys& keys, std::string_view annex) {
  ByteReader reader(annex);
  const std::string countersigned(reader.get_sized());
  ASSIGN(const Seal seal, Seal::verify_countersigned(keys, countersigned));
  if (seal.position.sequence <= ledger.seal().position.sequence) return {};
  LedgerDraft draft = ledger.draft();
  while (reader.remaining() > 0) {
    const RowName name{reader.get<LedgerTree>(), reader.get<Digest>()};
    if (name.tree != LedgerTree::kBlocks && name.tree != LedgerTree::kFacts) break;
    draft.set_row(name, std::string(reader.get_sized()));
  }
  ASSIGN(const auto hashed, ledger.hash(std::move(draft)));
  if (hashed->roots() != seal.roots) {
    return fail(Errc::kCorrupt, "its ledger does not lead to the seal at grant {}",
                seal.position.sequence);
  }
  return ledger.commit(*hashed, countersigned);
}

std::string encode_proof_annex(uint64_t number, std::string_view proof) {
  return ByteWriter().put(number).append(proof).take();
}

Status keep_proof(Disk& disk, const std::string& directory, std::string_view annex) {
  ByteReader reader(annex);
  const auto number = reader.get<uint64_t>();
  return write_proof(disk, directory, number, chars_of(reader.take(reader.remaining())));
}

Status write_proof(Disk& disk, const std::string& directory, uint64_t number,
                   std::string_view proof) {
  TRY(disk.make_directories(directory));
  return replace_file(disk, proof_path_in(directory, number), proof);
}

std::string proof_path_in(const std::string& directory, uint64_t number) {
  return fmt::format("{}/{}.proof", directory, number);
}

}  // namespace safius::lhashd
