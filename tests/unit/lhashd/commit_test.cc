#include <thread>

#include "common/limits.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

class Commits : public Mounts {
 protected:
  // The refusal must leave no trace, so that the right commit still goes through.
  void expect_refusal(const std::string& payload, Errc code, std::string_view words = "") {
    const uint64_t grants = a.status().grants();
    EXPECT_TRUE(fails_with(a.await(a.send(lhash::COMMIT, lhash::Empty(), payload)), code, words));
    EXPECT_EQ(a.status().grants(), grants);
    must(a.commit({a.change(file)}));
  }
  void expect_refusal(const Draft& draft, Errc code, std::string_view words = "") {
    expect_refusal(a.payload(draft), code, words);
  }
  Draft altered(const std::function<void(InodeChange&)>& alter) {
    InodeChange change = a.change(file);
    alter(change);
    return a.draft({change});
  }
  Draft with_receipt(const Receipt& receipt) {
    Draft draft = a.draft({a.change(file)});
    draft.add(receipt);
    return draft;
  }
  Signed some_request(Client& client) {
    return client.request({{OperationKind::kFree, {Address{}, 1, file, filegroup}}});
  }
};

TEST_F(Commits, ApplyToAllTheirInodesAndSurviveAPowerCut) {
  const InodeNumber fresh = a.next_inode();
  must(a.commit({a.change(file), a.creation(fresh, filegroup)}));
  EXPECT_EQ(b.try_lock(fresh, kShared), LockReply::CONTENDED);
  site.restart();
  EXPECT_EQ(must(a.attach(AttachCall::RESUME)).last_txid(), 3U);
  b.resume();
  for (const InodeNumber inode : {file, fresh}) {
    b.lock(inode, kNone);
    EXPECT_EQ(b.idata[inode], a.idata[inode]);
  }
  EXPECT_EQ(b.status().inodes(), 3U);
  EXPECT_EQ(b.status().grants(), site.chain.links().size());
  EXPECT_EQ(b.status().latest_grant(), site.chain.links().back().grant.bytes());
}

TEST_F(Commits, OnlyTheLastMayBeSentAgain) {
  const Draft first = a.draft({a.change(file)});
  must(a.commit(first));
  a.release(file);
  site.restart();
  for (Client* client : {&a, &b, &c}) client->resume();
  must(a.commit(first));
  EXPECT_EQ(a.lock(file, kExclusive).idata().incarnation(), 2U);

  Draft rival = a.draft({a.change(file)});
  rival.commit.txid = a.txid;
  expect_refusal(rival, Errc::kStale);
  expect_refusal(first, Errc::kStale);
  Draft early = a.draft({a.change(file)});
  ++early.commit.txid;
  expect_refusal(early, Errc::kInvalid, "next commit");
}

TEST_F(Commits, MustComeFromTheMountItself) {
  Draft draft = a.draft({a.change(file)});
  draft.commit.nonce = b.nonce;
  expect_refusal(draft, Errc::kDenied, "another mount");

  draft = a.draft({a.change(file)});
  draft.commit.user = UserId{2};
  expect_refusal(draft, Errc::kDenied, "key and user");

  const Client forger(site, Identity::generate(system_random()), "forger");
  expect_refusal(forger.payload(a.draft({a.change(file)})), Errc::kDenied);
  draft = a.draft({a.change(file)});
  draft.commit.signer = forger.identity.public_key();
  expect_refusal(forger.payload(draft), Errc::kDenied, "key and user");
}

TEST_F(Commits, NoCutOrFlippedByteGetsThrough) {
  const Draft draft = a.draft({a.change(file)});
  const std::string good = a.payload(draft);
  for (size_t at = 0; at < good.size(); ++at) {
    std::string flipped = good;
    flipped[at] ^= 1;
    for (const std::string& bad : {flipped, good.substr(0, at)}) {
      EXPECT_FALSE(a.await(a.send(lhash::COMMIT, lhash::Empty(), bad))) << at;
    }
  }
  must(a.commit(draft));
}

TEST_F(Commits, NeedTheExclusiveLock) {
  a.lock(top, kShared);
  expect_refusal(a.draft({a.change(top), a.change(file)}), Errc::kFenced, "exclusive lock");
}

TEST_F(Commits, MustReplaceTheCurrentIdata) {
  const auto other = FilegroupId{a.make_filegroup("other").id()};
  expect_refusal(altered([](auto& change) { ++change.old_incarnation; }), Errc::kFenced);
  expect_refusal(altered([](auto& change) { change.old_address.bytes[0] ^= 1; }), Errc::kFenced);
  expect_refusal(altered([&](auto& change) { change.filegroup = other; }), Errc::kFenced);
}

TEST_F(Commits, ARefusedOneLeavesItsNewInodesUnmade) {
  InodeChange stale = a.change(file);
  ++stale.old_incarnation;
  const InodeChange fresh = a.creation(a.next_inode(), filegroup);
  expect_refusal(a.draft({stale, fresh}), Errc::kFenced);
  EXPECT_EQ(a.status().mounts(0).locks(), 1U);
  EXPECT_EQ(a.lock(fresh.inode, kNone).outcome(), LockReply::ABSENT);
  must(a.commit({fresh}));
}

TEST_F(Commits, InodeNumbersAreTheMountsOwnAndNeverReused) {
  expect_refusal(a.draft({a.creation(b.next_inode(), filegroup)}), Errc::kDenied, "another mount");
  const InodeNumber skipped = a.next_inode();
  const InodeNumber deleted = a.create(filegroup);
  must(a.commit({a.change(deleted, InodeState::kDeleted)}));
  site.restart();
  a.resume({{file}});
  for (const InodeNumber inode : {file, skipped, deleted}) {
    expect_refusal(a.draft({a.creation(inode, filegroup)}), Errc::kInvalid, "not above");
  }
}

TEST_F(Commits, EachNewBlockMustBeStoredForItsInode) {
  const std::vector<std::function<void(Operation&)>> faults{
      [](Operation& store) { store.kind = OperationKind::kFree; },
      [](Operation& store) { store.block.address.bytes[0] ^= 1; },
      [](Operation& store) { ++store.block.size; },
      [this](Operation& store) { store.block.inode = top; },
      [](Operation& store) { store.block.filegroup = FilegroupId{9}; }};
  for (const auto& fault : faults) {
    const InodeChange change = a.change(file);
    Operation store{OperationKind::kStore, {change.new_address, change.new_size, file, filegroup}};
    fault(store);
    Draft draft = a.draft({});
    draft.commit.changes = {change};
    draft.add(site.chain.append(a.request({store})));
    expect_refusal(draft, Errc::kInvalid, "no receipt");
  }
}

TEST_F(Commits, AnInodeMayKeepItsBlockWithoutAReceipt) {
  Draft draft = a.draft({});
  const Idata old = a.idata[file];
  draft.commit.changes = {
      {file, InodeState::kOrphan, filegroup, old.incarnation, old.address, old.address, 1}};
  EXPECT_TRUE(fails_with(a.commit(draft), Errc::kInvalid, "size"));
  draft.commit.changes[0].new_size = old.size;
  must(a.commit(draft));
  EXPECT_EQ(a.status().orphans(), 1U);
}

TEST_F(Commits, ReceiptsMustBeTheListedOnesGrantedToThisMount) {
  Draft unlisted = a.draft({a.change(file)});
  unlisted.receipts.push_back(site.chain.append(some_request(a)));
  expect_refusal(unlisted, Errc::kInvalid, "lists");
  expect_refusal(with_receipt(site.chain.append(some_request(b))), Errc::kDenied, "another mount");
  const Chain impostor(site.config.site, site.admin);
  const Receipt forged = impostor.forge(some_request(a), 100, system_random().make<Digest>());
  expect_refusal(with_receipt(forged), Errc::kDenied);
  EXPECT_FALSE(a.deposit({forged}));
  EXPECT_FALSE(a.deposit({{some_request(a), site.chain.links().back().grant}}));
  EXPECT_FALSE(a.deposit({site.chain.rule_changes().back()}));
}

TEST_F(Commits, ReceiptsSentTwiceAreKeptOnce) {
  const Receipt receipt = site.chain.append(some_request(a));
  must(a.deposit({receipt, receipt}));
  must(a.deposit({receipt}));
  must(a.deposit({}));
  must(a.commit(with_receipt(receipt)));
  site.restart();
  a.resume();
  EXPECT_EQ(a.status().grants(), site.chain.links().size());
}

TEST_F(Commits, AGrantThatContradictsAHeldOneIsARollback) {
  const auto links = site.chain.links();
  const Digest elsewhere = system_random().make<Digest>();
  const Receipt twin =
      site.chain.forge(some_request(a), links.size(), links[links.size() - 2].grant.digest());
  const Receipt stray_child = site.chain.forge(some_request(a), links.size() + 1, elsewhere);
  EXPECT_TRUE(fails_with(a.deposit({stray_child}), Errc::kRolledBack));
  expect_refusal(with_receipt(twin), Errc::kRolledBack);
  const std::string proof =
      must(read_file(system_disk(), site.config.state_dir + "/proofs/1.proof", 4096));
  for (const Receipt& link : {links.back(), stray_child}) {
    EXPECT_NE(proof.find(link.grant.bytes()), std::string::npos);
  }

  const Receipt far = site.chain.forge(some_request(a), 1000, elsewhere);
  const Receipt wrong_parent = site.chain.forge(some_request(a), 999, elsewhere);
  EXPECT_TRUE(fails_with(a.deposit({far, wrong_parent}), Errc::kRolledBack));
  must(a.deposit({far}));
  site.restart();
  EXPECT_EQ(must(a.attach(AttachCall::RESUME)).latest_grant(), far.grant.bytes());
  EXPECT_TRUE(fails_with(a.deposit({wrong_parent}), Errc::kRolledBack));
}

TEST_F(Commits, AnOrphanMayBeNewAndMayGetANameAgain) {
  InodeChange nameless = a.creation(a.next_inode(), filegroup);
  nameless.state = InodeState::kOrphan;
  must(a.commit({nameless}));
  EXPECT_EQ(a.status().orphans(), 1U);
  EXPECT_EQ(b.try_lock(nameless.inode, kNone), LockReply::ABSENT);
  must(a.commit({a.change(nameless.inode)}));
  EXPECT_EQ(a.status().orphans(), 0U);
  EXPECT_EQ(b.try_lock(nameless.inode, kNone), LockReply::GRANTED);
  must(a.attach(AttachCall::RESUME));
  EXPECT_EQ(a.reclaim().orphans_size(), 0);
}

TEST_F(Commits, TheLargestGoesThroughAndItsOrphansAreListedInPart) {
  std::vector<InodeChange> changes;
  for (size_t i = 0; i < kMaxCommitInodes; ++i) {
    changes.push_back(a.creation(a.next_inode(), filegroup));
    changes.back().state = InodeState::kOrphan;
  }
  must(a.commit(changes));
  EXPECT_EQ(a.status().inodes(), kMaxCommitInodes + 2);
  must(a.attach(AttachCall::RESUME));
  EXPECT_EQ(static_cast<size_t>(a.reclaim().orphans_size()), kMaxLocksPerMessage);
}

TEST_F(Commits, OneBeingSyncedIsUnseenAndHoldsUpOnlyItsInodes) {
  const Draft draft = a.draft({a.change(file)});
  SyncGate gate(site.disk);
  const uint32_t committing = a.send(lhash::COMMIT, lhash::Empty(), a.payload(draft));
  gate.await_arrival();
  must(a.renew());
  a.release(file);
  EXPECT_EQ(b.lock(file, kNone).idata().incarnation(), 1U);
  EXPECT_EQ(b.lock(top, kExclusive).outcome(), LockReply::GRANTED);
  const uint32_t waiting = b.ask({file}, kExclusive);
  EXPECT_FALSE(b.is_answered(waiting));
  gate.open();
  must(a.await(committing));
  EXPECT_EQ(b.answer(waiting).idata().incarnation(), 2U);
}

TEST_F(Commits, ANewConnectionLearnsOfOneThatWasBeingSynced) {
  SyncGate gate(site.disk);
  a.send(lhash::COMMIT, lhash::Empty(), a.payload(a.draft({a.change(file)})));
  gate.await_arrival();
  const auto earlier = a.connect();
  const uint32_t attaching = a.send(lhash::ATTACH, a.attach_call(AttachCall::RESUME));
  eventually([this] { return !b.status().mounts(0).connected(); });
  EXPECT_FALSE(a.is_answered(attaching));
  gate.open();
  EXPECT_EQ(must(a.await<lhash::AttachReply>(attaching)).last_txid(), a.txid + 1);
}

TEST_F(Commits, PipelinedOnesApplyInOrder) {
  std::vector<uint32_t> calls;
  for (int i = 0; i < 40; ++i) {
    const Draft draft = a.draft({a.change(file)});
    calls.push_back(a.send(lhash::COMMIT, lhash::Empty(), a.payload(draft)));
    a.note_applied(draft);
  }
  for (const uint32_t id : calls) must(a.await(id));
  EXPECT_EQ(b.lock(file, kNone).idata().incarnation(), 41U);
}

TEST_F(Commits, MountsThatTakeTurnsLoseNoUpdate) {
  a.release(file);
  std::vector<std::jthread> threads;
  for (Client* client : {&a, &b, &c}) {
    threads.emplace_back([this, client] {
      for (int i = 0; i < 50; ++i) {
        client->lock(file, kExclusive);
        EXPECT_TRUE(client->commit({client->change(file)}));
        client->release(file);
        client->create(filegroup);
      }
    });
  }
  threads.clear();
  EXPECT_EQ(a.lock(file, kNone).idata().incarnation(), 151U);
  EXPECT_EQ(a.status().inodes(), 152U);
  EXPECT_EQ(a.status().commits(), 302U);
  EXPECT_EQ(a.status().grants(), site.chain.links().size());
}

}  // namespace
}  // namespace safius::lhashd
