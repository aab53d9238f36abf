#pragma once

#include <string>

#include "common/ledger/sealed_ledger.h"

// What lhashd keeps beside its journal, as it travels to the other members of a group. Keeping one
// a second time does no harm.
namespace safius::lhashd {

// The countersigned seal (sized), then for each changed row its tree (1), its path and the sized
// row.
std::string encode_seal_annex(const HashedDraft& draft, const std::string& seal);
// Durable on return. kCorrupt unless the rows give the roots that both servers signed.
Status keep_seal(SealedLedger& ledger, const ServerKeys& keys, std::string_view annex);

// The finding's number (8), then the proof.
std::string encode_proof_annex(uint64_t number, std::string_view proof);
// Both are durable on return.
Status keep_proof(Disk& disk, const std::string& directory, std::string_view annex);
Status write_proof(Disk& disk, const std::string& directory, uint64_t number,
                   std::string_view proof);
std::string proof_path_in(const std::string& directory, uint64_t number);

}  // namespace safius::lhashd
