#include <gtest/gtest.h>

#include "common/ledger/merkle_map.h"
#include "common/ledger/sealed_ledger.h"
#include "tests/support/plain_merkle.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"
#include "tests/unit/properties/property.h"

namespace safius::testing {
namespace {

RuleEdit rule_edit_of(const Move& move) {
  const UserId user{1U + move.place % 6};
  if (move.action % 4 == 3) {
    return RuleEdit::set_quota(user,
                               move.amount % 2 == 0 ? std::nullopt : std::optional(move.detail));
  }
  return RuleEdit::set_access(FilegroupId{1U + move.place / 6 % 6}, user,
                              Access{static_cast<uint8_t>(move.amount % 4)});
}

TEST(FilegroupTree, HasARootThatDependsOnItsEntriesAlone) {
  const MerkleHasher hasher({});
  for_all_moves(200, 100, [&](const Moves& moves) {
    Rules in_batches({});
    PlainMerkle plain({});
    std::map<std::string, RuleEdit> last_edits;
    std::vector<RuleEdit> batch;
    for (const Move& move : moves) {
      const RuleEdit& edit = batch.emplace_back(rule_edit_of(move));
      plain.set(hasher.path(edit.key), edit.value);
      last_edits[edit.key] = edit;
      if (move.detail % 4 != 0 && &move != &moves.back()) continue;

      const RuleChange change = in_batches.propose(std::exchange(batch, {}));
      DEMAND(change.root == plain.root());
      RuleChange altered = change;
      altered.edits.push_back(RuleEdit::set_quota(UserId{99}, 1));
      DEMAND(!in_batches.apply(altered) && in_batches.apply(change) && !in_batches.apply(change));
    }

    for (const auto& [key, edit] : last_edits) batch.push_back(edit);
    Rules at_once({});
    at_once.restore(in_batches.incarnation(), batch);
    DEMAND(at_once.hash() == in_batches.hash());
    for (const Move& move : moves) {
      const FilegroupId filegroup{1U + move.detail % 6};
      const UserId user{1U + move.place % 6};
      const std::string row = plain.row(hasher.path(fact_key(Fact::kAccess, filegroup, user)));
      DEMAND(in_batches.access(filegroup, user) == fact_value<Access>(row));
    }
  });
}

TEST(FilegroupTree, LeavesItsCopiesAsTheyWere) {
  for_all_moves(100, 60, [](const Moves& moves) {
    MerkleMap tree({});
    std::map<std::string, std::string> model;
    std::vector<std::pair<MerkleMap, decltype(model)>> copies;
    for (const Move& move : moves) {
      const std::string key = std::to_string(move.place % 20);
      if (move.action % 3 == 2) {
        tree.erase(key);
        model.erase(key);
      } else {
        tree.set(key, model[key] = std::to_string(move.detail));
      }
      copies.emplace_back(tree, model);
    }
    for (const auto& [copy, entries] : copies) {
      for (int number = 0; number < 20; ++number) {
        const std::string key = std::to_string(number);
        DEMAND(entries.contains(key) ? copy.find(key) == entries.at(key) : !copy.find(key));
      }
    }
  });
}

// Writers choose addresses, so paths come in crowds that agree in all but one byte.
RowName crowded_name(const Move& move, unsigned step) {
  constexpr std::array<size_t, 4> kVaryingBytes{0, 1, 9, Digest::kSize - 1};
  RowName name{LedgerTree::kFacts};
  name.path.bytes[kVaryingBytes[move.place % 4]] = static_cast<uint8_t>(move.place / 4 + step);
  return name;
}

// No bit of a witness can change unnoticed.
void demand_sound_witness(HashedDraft& hashed, const PlainMerkle& plain, const RowName& name,
                          size_t flipped_bit) {
  const MerkleHasher hasher({});
  const Digest& root = hashed.roots().facts;
  const MerkleWitness witness = must(hashed.witness(name));
  DEMAND(must(witness.check(hasher, root, name.path)) == plain.row(name.path));

  ByteWriter writer;
  witness.write_to(writer);
  std::string bytes = writer.take();
  mutable_bytes_of(bytes)[flipped_bit / 8 % bytes.size()] ^=
      static_cast<uint8_t>(1 << flipped_bit % 8);
  ByteReader reader(bytes);
  const MerkleWitness altered = MerkleWitness::read_from(reader);
  DEMAND(!reader.finished() || !altered.check(hasher, root, name.path));
}

TEST(LedgerTree, HasThePlainRootInAnyBatchesAndWitnessesEveryPath) {
  for_all_moves(60, 30, [](const Moves& moves) {
    const TempDir directory;
    const auto ledger = must(SealedLedger::open(system_disk(), directory / "ledger", {}));
    PlainMerkle plain({});
    std::optional<LedgerDraft> draft = ledger->draft();
    for (const Move& move : moves) {
      const std::string row = move.action % 3 == 2 ? "" : std::to_string(move.detail);
      for (unsigned step = 0; step <= move.amount % 150U; ++step) {
        const RowName name = crowded_name(move, step);
        if (move.action % 2 == 1) DEMAND(must(draft->row(name)) == plain.row(name.path));
        draft->set_row(name, row);
        plain.set(name.path, row);
      }
      if (move.detail % 3 == 1 && &move != &moves.back()) continue;

      const auto hashed = must(ledger->hash(*std::exchange(draft, ledger->draft())));
      DEMAND(hashed->roots().facts == plain.root());
      for (const unsigned step : {0, 100, 200}) {
        demand_sound_witness(*hashed, plain, crowded_name(move, step), move.detail + step);
      }
      must(ledger->commit_part(*hashed));
    }
  });
}

}  // namespace
}  // namespace safius::testing
