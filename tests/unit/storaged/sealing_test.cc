#include "storaged/base.h"
#include "tests/unit/storaged/notary.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

class Sealing : public SealingTest {
 protected:
  void churn(const Blocks& blocks, int rounds) {
    for (int i = 0; i < rounds; ++i) {
      must(alice->put(blocks));
      must(alice->request(frees(blocks)));
    }
  }

  // More rows than a small ledger has.
  Blocks put_many() {
    Blocks all;
    for (int i = 0; i < 5; ++i) {
      const Blocks some = make_blocks(1000, 8);
      must(alice->put(some));
      all.insert(all.end(), some.begin(), some.end());
    }
    return all;
  }

  // Of the last base, which must be in the last pack.
  void damage_part(PartKind kind) {
    const std::string bytes = contents_of(packs().back());
    const std::string start = std::string(kRecordMagic) + '\x04';
    size_t at = bytes.rfind(start);
    while (BasePart::decode(bytes_of(bytes).subspan(at + kRecordHeaderBytes)).kind != kind) {
      at = bytes.rfind(start, at - 1);
    }
    flip_byte(packs().back(), at + kRecordHeaderBytes + 30);
  }

  const Blocks kept = make_blocks(4, 3000);
  const Blocks dropped = make_blocks(4, 3000);
};

TEST_F(Sealing, APruneLeavesNoLinksHoweverManyThereWere) {
  must(alice->put(kept));
  std::vector<uint64_t> sizes;
  for (const int rounds : {2, 100}) {
    churn(dropped, rounds);
    EXPECT_GT(alice->status().evidence_bytes(), 0U);
    must(notary.prune());
    must(alice->compact());
    EXPECT_EQ(alice->status().evidence_bytes(), 0U);
    sizes.push_back(pack_bytes());
  }
  EXPECT_LT(sizes[1], sizes[0] + 8 * kKiB);
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST_F(Sealing, ALargeLedgerGetsABaseOnlyOnceItsLinksOutweighIt) {
  const Blocks many = put_many();
  must(notary.prune());
  const uint64_t before = pack_bytes();
  churn(dropped, 1);
  must(notary.prune());
  EXPECT_LT(pack_bytes(), before + 20 * kKiB);
  EXPECT_GT(alice->status().evidence_bytes(), 0U);

  rebuild();
  must(notary.deliver());
  EXPECT_TRUE(notary.has_same_ledger());
  churn(make_blocks(1000, 8), 2);
  must(notary.prune());
  EXPECT_EQ(alice->status().evidence_bytes(), 0U);
  must(alice->compact());
  rebuild();
  EXPECT_EQ(alice->status().blocks(), many.size());
  EXPECT_TRUE(alice->has({many.begin(), many.begin() + 1000}));
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST_F(Sealing, ThePacksAloneGiveEverythingBack) {
  churn(dropped, 2);
  const Signed last = alice->sign(alice->next(stores(kept)));
  const Grant grant = must(alice->put(kept));
  const RuleChange change = rules.propose({RuleEdit::set_quota(kAlice, kGiB)});
  const Grant ruled = change_rules(change.edits);
  must(notary.prune());
  const Blocks later = make_blocks(2, 100);
  must(open(kBob, 2)->put(later));
  must(alice->compact());
  const storage::StatusReply before = alice->status();

  rebuild();
  const storage::StatusReply after = alice->status();
  EXPECT_EQ(after.head_grant(), before.head_grant());
  EXPECT_EQ(after.references(), 6U);
  EXPECT_EQ(after.evidence_bytes(), before.evidence_bytes());
  EXPECT_EQ(after.used_bytes(), 12000U);
  EXPECT_EQ(after.quota_bytes(), kGiB);
  EXPECT_TRUE(alice->has(kept) && alice->has(later) && alice->lacks(dropped));
  EXPECT_EQ(must(alice->send(last)).sequence, grant.sequence);
  EXPECT_EQ(must(append_rule(change)).sequence, ruled.sequence);
  EXPECT_TRUE(notary.has_same_ledger());
  change_rules({RuleEdit::set_quota(kAlice, std::nullopt)});
  must(notary.prune());
}

TEST_F(Sealing, AStreamSeesTheSealInPlaceOfWhatWasPruned) {
  auto bob = open(kBob, 2);
  const Signed replay = bob->sign(bob->next(frees(dropped)));
  must(bob->send(replay));
  must(alice->put(kept));
  must(notary.prune());
  EXPECT_NE(must(bob->open(kBob, Nonce{{2}})).last_request(), "");
  must(bob->open(kBob, Nonce{{3}}));
  must(notary.prune());

  const auto reply = must(bob->open(kBob, Nonce{{2}}, 2));
  EXPECT_EQ(reply.cited_grant(), "");
  EXPECT_EQ(reply.last_request(), "");
  EXPECT_EQ(reply.seal(), notary.sealed->countersigned());
  EXPECT_TRUE(fails_with(bob->send(replay), Errc::kStale, "replay"));
}

TEST_F(Sealing, HeldBlocksOutlastCompactionAndRebuildsUntilTheyAreDropped) {
  must(alice->put(kept));
  must(notary.order({.holds = Holds{1, 1, {1}}}));
  must(alice->request(frees(kept)));
  churn(dropped, 10);
  for (const bool pruned : {false, true}) {
    if (pruned) must(notary.prune());
    must(alice->compact());
    rebuild();
    const storage::StatusReply status = alice->status();
    EXPECT_EQ(status.held_blocks(), 4U);
    EXPECT_EQ(status.held_bytes(), 12000U);
    EXPECT_EQ(status.blocks() + status.used_bytes(), 0U);
    EXPECT_TRUE(alice->has(kept) && alice->lacks(dropped));
  }

  Order release{.holds = Holds{1, 1, {}},
                .adjustments = {{AdjustmentKind::kRevive, kept[0].address}}};
  for (const TestBlock& block : kept)
    release.adjustments.push_back({AdjustmentKind::kDrop, block.address});
  must(notary.order(release));
  EXPECT_EQ(alice->count(kept, storage::LoadReply::FOUND), 1U);
  EXPECT_EQ(alice->status().used_bytes(), 3000U);
  EXPECT_EQ(alice->status().held_blocks(), 0U);
  EXPECT_TRUE(fails_with(notary.order({.number = 2}), Errc::kStale));
  must(notary.prune());
}

TEST_F(Sealing, LinksFromLhashdMakeUpForLostOnes) {
  restart();
  must(alice->put(dropped));
  must(alice->request(frees(dropped)));
  const fs::path lost = packs().back();
  restart();
  must(open(kBob, 1)->put(kept));
  must(notary.fetch());
  stop();
  flip_byte(lost, contents_of(lost).rfind(std::string(kRecordMagic) + '\x02') + 100);
  rebuild();
  EXPECT_EQ(alice->status().blocks(), 8U);

  must(notary.agree());
  must(notary.deliver());
  EXPECT_EQ(alice->status().blocks(), 4U);
  EXPECT_TRUE(alice->has(kept) && alice->lacks(dropped));
  rebuild();
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST_F(Sealing, SalvagedBlocksGoOnceASealIsPastTheirRebuild) {
  must(alice->store(dropped));
  must(alice->put(kept));
  crash(1);
  delete_index();
  start();
  must(notary.prune());
  rebuild();
  EXPECT_TRUE(alice->has(dropped));

  must(alice->request(frees({kept[0]})));
  must(notary.prune());
  EXPECT_TRUE(alice->lacks(dropped));
  EXPECT_EQ(alice->count(kept, storage::LoadReply::FOUND), 3U);
}

TEST_F(Sealing, AProposalEndsWithItsRoundAndASealDoesNot) {
  const Operations idle(kMaxBatchOperations, frees(dropped)[0]);
  for (size_t i = 0; i < kPruneRoundWeight / kMaxBatchOperations; ++i) must(alice->request(idle));
  must(alice->put(kept));
  must(notary.fetch());
  EXPECT_TRUE(fails_with(notary.agree(), Errc::kLimit));

  // The seal of two rounds, for a store that has seen neither.
  stop();
  fs::copy(config.data_dir, directory / "unsealed", fs::copy_options::recursive);
  start();
  auto last = notary.links.extract(notary.links.rbegin()->first);
  must(notary.agree());
  notary.links.insert(std::move(last));
  must(notary.prune());
  stop();
  fs::remove_all(config.data_dir);
  fs::rename(directory / "unsealed", config.data_dir);
  start();
  must(notary.deliver());
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST_F(Sealing, ADamagedBaseIsMadeGoodFromTheLedger) {
  must(alice->put(kept));
  must(notary.prune());
  for (const PartKind kind : {PartKind::kBlocks, PartKind::kFacts, PartKind::kEnd}) {
    stop();
    damage_part(kind);
    delete_index();
    start();
    EXPECT_EQ(alice->status().blocks(), 4U);
    EXPECT_EQ(alice->status().used_bytes(), 12000U);
    EXPECT_EQ(alice->head(), 2U);
  }
  rebuild();
  EXPECT_TRUE(alice->has(kept));
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST(DamagedBase, WithoutTheLedgerItStillLosesNoBlock) {
  for (int record = 0; record < 4; ++record) {
    SCOPED_TRACE(record);
    SealingSite site;
    const Blocks held = make_blocks(2, 3000);
    must(site.alice->put(held));
    must(site.notary.order({.holds = Holds{1, 1, {1}}}));
    must(site.notary.prune());
    site.stop();
    const std::string bytes = contents_of(site.packs().back());
    size_t at = 0;
    for (int i = 0; i <= record; ++i) at = bytes.find(std::string(kRecordMagic) + '\x04', at + 1);
    flip_byte(site.packs().back(), at + 80);
    site.delete_index();
    fs::remove_all(site.config.data_dir + "/ledger");
    site.start();

    const auto bob = site.open(kBob, 1);
    EXPECT_EQ(must(bob->request(frees(held))).sequence, 4U);
    must(bob->compact());
    EXPECT_TRUE(bob->has(held));
    EXPECT_TRUE(fails_with(site.notary.prune(), Errc::kCorrupt, "accept-loss"));
  }
}

TEST_F(Sealing, AnyDamagedFileOfTheLedgerIsMadeGood) {
  must(alice->put(kept));
  must(notary.prune());
  for (const char* const part : {"CURRENT", "MANIFEST", ".ldb"}) {
    restart();
    stop();
    for (const auto& file : fs::directory_iterator(config.data_dir + "/ledger")) {
      if (file.path().filename().string().find(part) == std::string::npos) continue;
      flip_byte(file.path(), file.file_size() / 3);
    }
    start();
    churn(dropped, 1);
    must(notary.prune());
    EXPECT_TRUE(notary.has_same_ledger());
  }
}

TEST_F(Sealing, AnIndexFromBeforeTheBaseIsRebuilt) {
  stop();
  fs::copy(config.data_dir + "/index", directory / "early-index");
  start();
  must(alice->put(kept));
  must(notary.prune());
  stop();
  delete_index();
  fs::copy(directory / "early-index", config.data_dir + "/index");
  start();
  EXPECT_EQ(alice->status().evidence_bytes(), 0U);
  EXPECT_TRUE(alice->has(kept));
}

TEST_F(Sealing, ADescentEndsInAWitnessOfTheProposal) {
  ledger::DescendCall call;
  call.set_tree(raw(LedgerTree::kBlocks));
  call.set_path(kept[0].address.str());
  ledger::DescendReply reply;
  EXPECT_TRUE(fails_with(notary.call(ledger::DESCEND, call, reply), Errc::kStale));
  must(alice->put(kept));
  must(notary.fetch());
  must(notary.agree());
  const Digest root = notary.sealed->seal().roots.blocks;
  must(notary.call(ledger::DESCEND, call, reply));
  EXPECT_EQ(reply.hash(), root.str());

  call.set_bits(kPathBits);
  must(notary.call(ledger::DESCEND, call, reply));
  ByteReader witness(reply.witness());
  const RowName name = RowName::of(kept[0].address);
  EXPECT_EQ(must(MerkleWitness::read_from(witness).check(MerkleHasher(kSite), root, name.path)),
            must(notary.sealed->row(name)));
  call.set_bits(kPathBits + 1);
  EXPECT_TRUE(fails_with(notary.call(ledger::DESCEND, call, reply), Errc::kInvalid));
}

TEST_F(Sealing, WrongCallsChangeNothing) {
  must(notary.prune());
  ledger::SealCall seal;
  seal.set_seal(notary.sealed->countersigned());
  must(alice->put(kept));
  must(notary.prune());
  must(alice->put(dropped));
  ledger::SealReply sealed;
  EXPECT_TRUE(fails_with(notary.call(ledger::SEAL, seal, sealed), Errc::kStale));
  EXPECT_TRUE(
      fails_with(alice->call<ledger::SealReply>(ledger::SEAL, seal), Errc::kDenied, "only lhashd"));
  seal.mutable_seal()->back() ^= 1;
  EXPECT_TRUE(fails_with(notary.call(ledger::SEAL, seal, sealed), Errc::kDenied));

  const auto propose = [&](uint64_t base, uint64_t through) {
    ledger::ProposeCall call;
    call.set_base(base);
    call.set_through(through);
    ledger::ProposeReply reply;
    return notary.call(ledger::PROPOSE, call, reply);
  };
  EXPECT_TRUE(fails_with(propose(1, 3), Errc::kStale));
  EXPECT_TRUE(fails_with(propose(2, 4), Errc::kInvalid));
  EXPECT_TRUE(fails_with(propose(2, 2), Errc::kInvalid));
  EXPECT_TRUE(notary.has_same_ledger());
}

TEST_F(Sealing, GrantsGoOnWhileARoundWaitsForTheDisk) {
  must(alice->put(kept));
  must(notary.fetch());
  Gate read(disk, FaultyDisk::Action::kRead);
  auto agreed = std::async(std::launch::async, [&] { return notary.agree(); });
  read.wait_for_arrival();
  EXPECT_TRUE(alice->put(dropped));
  read.open();
  must(agreed.get());
  must(notary.deliver());
  rebuild();
  EXPECT_TRUE(alice->has(kept) && alice->has(dropped));
}

class PowerCutInAPrune : public ::testing::TestWithParam<double> {};

TEST_P(PowerCutInAPrune, AtEachWriteLosesNothing) {
  const Blocks kept = make_blocks(3, 9000);
  const Blocks held = make_blocks(1, 9000);
  const Blocks dropped = make_blocks(3, 9000);
  for (uint64_t writes = 0;; ++writes) {
    SCOPED_TRACE(writes);
    SealingSite site;
    must(site.alice->put(held));
    must(site.notary.order({.holds = Holds{1, 1, {1}}}));
    must(site.notary.prune());
    must(site.alice->put(dropped));
    must(site.alice->put(kept));
    for (const Blocks& blocks : {dropped, held}) must(site.alice->request(frees(blocks)));
    const std::string head = site.alice->status().head_grant();

    site.disk.cut_power_after(writes);
    const bool finished = site.notary.prune() && site.alice->compact() && !site.disk.lost_power();
    site.crash(GetParam(), writes);
    site.start();
    for (int run = 0; run < 2; ++run) {
      EXPECT_EQ(site.alice->status().head_grant(), head);
      EXPECT_EQ(site.alice->status().blocks(), kept.size());
      EXPECT_EQ(site.alice->status().held_blocks(), held.size());
      EXPECT_EQ(site.alice->stream.first_count, 11U);
      must(site.alice->compact());
      EXPECT_TRUE(site.alice->has(kept) && site.alice->has(held));
      if (run == 0) site.rebuild();
    }
    must(site.notary.prune());
    EXPECT_EQ(site.alice->status().evidence_bytes(), 0U);
    EXPECT_TRUE(site.notary.has_same_ledger());
    if (finished || HasFailure()) break;
  }
}

INSTANTIATE_TEST_SUITE_P(Survival, PowerCutInAPrune, ::testing::Values(0.0, 0.8));

}  // namespace
}  // namespace safius::storaged
