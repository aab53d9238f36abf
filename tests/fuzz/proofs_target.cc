// Proofs. The fuzzer has Mallory's key, storaged's in some inputs, and all that the others signed.
// No verdict may name a party whose key it lacks.
#include "common/statements/dispute.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/honest_record.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

constexpr size_t kMostLinks = 8;

// A part of an input starts with what it is for, and where its bytes come from.
enum class Use : uint8_t { kExhibit, kSubject, kHonestLinks, kHonestSeal };
enum class Origin : uint8_t { kAsGiven, kRecord, kMallory, kStoraged };

struct Forgery {
  bool has_storaged_key = false;
  Proof proof;
  Position end;

  const Identity& server_key() const { return has_storaged_key ? kStoraged : kMallory; }

  std::string statement(Origin origin, std::string_view bytes) const {
    const auto& known = HonestRecord::get().statements;
    if (origin == Origin::kAsGiven) return std::string(bytes);
    if (origin == Origin::kRecord)
      return std::next(known.begin(), take_byte(bytes) % known.size())->second;
    const Identity& signer = origin == Origin::kMallory ? kMallory : server_key();
    return std::string(Signed::sign(std::string(bytes), signer).bytes());
  }

  void add(std::string_view part) {
    const HonestRecord& record = HonestRecord::get();
    std::vector<Receipt>& links = proof.history.links;
    const Use use{static_cast<uint8_t>(take_byte(part) % 4)};
    const Origin origin{static_cast<uint8_t>(take_byte(part) % 4)};
    if (use == Use::kExhibit) {
      proof.exhibits.push_back(statement(origin, part));
    } else if (use == Use::kHonestSeal) {
      proof.history.seal = record.seal;
      end = record.sealed.position;
    } else if (use == Use::kHonestLinks) {
      for (const uint8_t byte : bytes_of(part.substr(0, kMostLinks))) {
        links.push_back(record.chain[byte % record.chain.size()]);
        end = record.positions[byte % record.chain.size() + 1];
      }
    } else if (const Result<Signed> subject = Signed::parse(statement(origin, part))) {
      links.push_back(granted(*subject, end, server_key()));
      end = {end.sequence + 1, links.back().grant.digest()};
    }
  }

  // The parts follow a byte that says whether storaged is in on it, and the offence.
  static Forgery from(std::string_view input) {
    Forgery forgery{take_byte(input) % 2 == 1, {Offence{take_byte(input)}}};
    for (const std::string_view part : parts_of(input)) {
      if (forgery.proof.exhibits.size() + forgery.proof.history.links.size() < 2 * kMostLinks) {
        forgery.add(part);
      }
    }
    return forgery;
  }

  // Draws the proof up as lhashd would, with a witness for each row that it reads.
  Result<Verdict> examine() {
    const HonestRecord& record = HonestRecord::get();
    std::map<RowName, MerkleWitness> witnesses;
    Result<Verdict> verdict = examine_proof(record.keys, proof, [&](const RowName& name) {
      const bool is_sealed = !proof.history.seal.empty();
      witnesses[name] = is_sealed ? record.witness(name) : MerkleWitness();
      return is_sealed ? record.row(name) : "";
    });
    proof.history.rows = std::move(witnesses);
    return verdict;
  }
};

void check_verdict(const Verdict& verdict, bool has_storaged_key) {
  INVARIANT(!verdict.guilty.empty() && printable(verdict.explanation) == verdict.explanation);
  for (const std::string& name : verdict.guilty) {
    INVARIANT(name == "mallory" || (has_storaged_key && name == kStoragedName));
  }
}

bool check_forgery(std::string_view input) {
  Forgery forgery = Forgery::from(input);
  const Result<Verdict> verdict = forgery.examine();
  if (!accepted(verdict)) return false;
  check_verdict(*verdict, forgery.has_storaged_key);
  const Verdict offline = sure(verify_proof(HonestRecord::get().keys, forgery.proof.encode(kSite)));
  INVARIANT(offline.guilty == verdict->guilty && offline.explanation == verdict->explanation);
  return true;
}

// Nothing is signed again here. Mutation mixes the seeds, and some have storaged's lies.
bool check_proof_file(std::string_view bytes) {
  const Result<Proof> proof = Proof::decode(kSite, bytes);
  INVARIANT(!accepted(proof) || proof->encode(kSite) == bytes);
  const Result<Verdict> verdict = verify_proof(HonestRecord::get().keys, bytes);
  if (!accepted(verdict)) return false;
  check_verdict(*verdict, true);
  return true;
}

// Only the true row, or its true absence, leads to the sealed root.
bool check_witness(std::string_view bytes) {
  const HonestRecord& record = HonestRecord::get();
  ByteReader reader(bytes);
  const Result<WitnessedRow> row = WitnessedRow::read_from(reader);
  if (!accepted(row)) return false;
  const RowName& name = row->name;
  const Result<std::string> value =
      row->witness.check(MerkleHasher(kSite), root_of(record.sealed.roots, name.tree), name.path);
  if (!accepted(value)) return false;
  INVARIANT(*value == record.row(name));
  return true;
}

std::string part_for(Use use, Origin origin, std::string_view bytes = "") {
  return tagged(raw(use), tagged(raw(origin), bytes));
}

std::string from_record(const std::string& name, Use use = Use::kExhibit) {
  const auto& known = HonestRecord::get().statements;
  INVARIANT(known.contains(name));
  const auto index = static_cast<uint8_t>(std::distance(known.begin(), known.find(name)));
  return part_for(use, Origin::kRecord, tagged(index, ""));
}

// One conviction or more for each offence.
std::vector<std::string> sample_forgeries() {
  const HonestRecord& record = HonestRecord::get();
  const std::vector<Position>& at = record.positions;
  const auto by = [](bool storaged, Offence offence, const std::vector<std::string>& parts) {
    return tagged(storaged ? 1 : 0, tagged(raw(offence), joined(parts)));
  };
  const auto lie = [](const auto& statement) {
    return part_for(Use::kExhibit, Origin::kStoraged, statement.encode(kSite));
  };
  const auto given = [](std::string_view bytes) {
    return part_for(Use::kExhibit, Origin::kAsGiven, bytes);
  };
  const auto links = [](std::initializer_list<char> places) {
    return part_for(Use::kHonestLinks, Origin::kRecord, std::string(places));
  };
  const std::string seal = part_for(Use::kHonestSeal, Origin::kRecord);
  const Claim claim{kMalloryId, kMallory.public_key(), ClaimKind::kOwed, record.block, at[3]};
  const Request stranger{
      kMalloryId, kMallory.public_key(), kNonce, 0, {{OperationKind::kStore, block_of("hers")}}};
  const RowName row = RowName::of(record.block);
  return {
      by(true, Offence::kLostBlock, {lie(Testimony{{}, at[2], record.block}), links({0, 1})}),
      by(true, Offence::kLostBlock, {lie(Testimony{{}, at[2], record.block}), seal}),
      by(true, Offence::kRollback,
         {from_record("grant of free"), lie(Testimony{at[3].grant, at[1]})}),
      by(true, Offence::kFork, {from_record("grant of store"), lie(Grant{kServers.storaged, 2})}),
      by(true, Offence::kLostLink, {lie(Testimony{{}, at[3], {}, 3})}),
      by(true, Offence::kForgedLink,
         {lie(Testimony{{}, at[3], {}, 3, sha256({bytes_of("junk")})}), given("junk")}),
      by(true, Offence::kIllegalGrant,
         {given(""), from_record("writers for mallory"), seal, links({2, 3}),
          from_record("trespass", Use::kSubject)}),
      by(true, Offence::kIllegalGrant,
         {given(""), given(""), seal,
          part_for(Use::kSubject, Origin::kMallory, stranger.encode(kSite))}),
      by(true, Offence::kFalseLedger,
         {lie(Seal{at[3], record.sealed.roots}),
          given(written(WitnessedRow{row, record.witness(row)})), seal, links({2})}),
      by(false, Offence::kFalseClaim,
         {part_for(Use::kExhibit, Origin::kMallory, claim.encode(kSite)), seal, links({2})}),
      by(false, Offence::kBadTree,
         {from_record("malformed standing"), from_record("malformed trail"),
          from_record("malformed commit")}),
      by(false, Offence::kBadTree,
         {from_record("dangling standing"), from_record("dangling trail"),
          from_record("dangling commit"), seal, links({2, 3})}),
  };
}

}  // namespace

Target proofs_target() {
  const HonestRecord& record = HonestRecord::get();
  Target target{{check_forgery, sample_forgeries()}, {check_proof_file}, {check_witness}};
  for (const std::string& input : target[0].seeds) {
    Forgery forgery = Forgery::from(input);
    sure(forgery.examine());
    target[1].seeds.push_back(forgery.proof.encode(kSite));
  }
  for (const RowName& name : {RowName::of(record.block), RowName{LedgerTree::kFacts}}) {
    target[2].seeds.push_back(written(WitnessedRow{name, record.witness(name)}));
  }
  return target;
}

}  // namespace safius::fuzz
