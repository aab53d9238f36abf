#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "common/ledger/draft.h"

// The bytes of a proof file; see docs/proofs.md.
namespace safius {

inline constexpr size_t kMaxProofBytes = size_t{1} << 30;

// The comments give each one's exhibits. Those marked with a plus also have a history.
enum class Offence : uint8_t {
  kLostBlock = 1,     // + a testimony about the block
  kRollback = 2,      //   a grant, and a testimony that cites it
  kFork = 3,          //   two grants
  kLostLink = 4,      //   a testimony about the link
  kForgedLink = 5,    //   a testimony about the link, and the subject that it vouches for
  kIllegalGrant = 6,  // + the block that cannot take the last link's store, and the Writers of the
                      //   filegroup that its user may not write; either may be empty
  kFalseLedger = 7,   // + a proposal, and a witnessed row under its roots
  kFalseClaim = 8,    // + a claim
};

// As reports and JSON name it: "lost-block".
std::string_view name_of(Offence offence);

// A stretch of the chain, with what the ledger held at its start.
struct History {
  std::string seal;                       // countersigned; empty from the start of the chain
  std::map<RowName, MerkleWitness> rows;  // under the seal: those that checking the proof reads
  std::vector<Receipt> links;

  bool empty() const { return seal.empty() && rows.empty() && links.empty(); }
};

struct WitnessedRow {
  RowName name;
  MerkleWitness witness;

  void write_to(ByteWriter& writer) const;
  static Result<WitnessedRow> read_from(ByteReader& reader);
};

struct Proof {
  Offence offence = Offence::kLostBlock;
  std::vector<std::string> exhibits;
  History history;

  std::string encode(const SiteId& site) const;
  // Checks the layout alone. A proof has one encoding.
  static Result<Proof> decode(const SiteId& site, std::string_view bytes);
};

}  // namespace safius
