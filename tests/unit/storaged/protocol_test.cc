#include "common/crypto/hash.h"
#include "common/log.h"
#include "tests/unit/storaged/site.h"

namespace safius::storaged {
namespace {

using namespace std::chrono_literals;

class Protocol : public SiteTest {
 protected:
  Protocol() {
    config.pack_bytes = 64 * kMiB;
    start();
  }

  // Whether `request` is refused, and the chain and the ledger are as before.
  ::testing::AssertionResult refuses(Client& client, const Signed& request, Errc code,
                                     std::string_view words = "") {
    const storage::StatusReply before = alice->status();
    const auto result = client.send(request);
    EXPECT_EQ(alice->status().head_grant(), before.head_grant());
    EXPECT_EQ(alice->status().references(), before.references());
    return fails_with(result, code, words);
  }

  const Blocks blocks = make_blocks(3, 5000);
};

TEST_F(Protocol, BlocksOfAnySizeLoadOnlyOnceGranted) {
  for (const size_t size : {1, 4095, 4096, 4097, 16384, int{kMaxBlockBytes}}) {
    const Blocks some = make_blocks(1, size);
    must(alice->store(some));
    EXPECT_TRUE(alice->lacks(some));
    must(alice->request(stores(some)));
    EXPECT_TRUE(alice->has(some));
  }
  EXPECT_EQ(alice->status().blocks(), 6U);
}

TEST_F(Protocol, ServesOverTls) {
  config.listen = {must(Endpoint::parse("127.0.0.1:0"))};
  restart();
  must(alice->put(blocks));
  EXPECT_TRUE(alice->has(blocks));
}

TEST_F(Protocol, LoadsAnyMixInTheOrderAsked) {
  Blocks many = make_blocks(kMaxBlocksPerMessage, 300);
  must(alice->put(many));
  std::shuffle(many.begin(), many.end(), std::mt19937(1));
  many[5] = blocks[0];
  many[6] = many[7];
  EXPECT_EQ(alice->load(many)[5], storage::LoadReply::UNKNOWN_BLOCK);
  EXPECT_EQ(alice->count(many, storage::LoadReply::FOUND), many.size() - 1);
}

TEST_F(Protocol, ReadsNeighboursAtOnce) {
  must(alice->put(blocks));
  Gate reads(disk, FaultyDisk::Action::kRead);
  reads.open();
  EXPECT_TRUE(alice->has(blocks));
  EXPECT_EQ(reads.arrivals(), 1U);
}

TEST_F(Protocol, LoadsChunksWithAllTheDigests) {
  const Blocks one = make_blocks(1, 3 * kChunkBytes + 10);
  must(alice->put(one));
  const ByteView whole = bytes_of(one[0].bytes);
  std::string digests;
  for (const Digest& digest : digest_chunks({&whole, 1})) digests += digest.str();

  storage::LoadCall call;
  call.set_addresses(one[0].address.str());
  for (const auto& [first, count] : {std::pair{0U, 1U}, {1U, 2U}, {3U, 1U}, {0U, 4U}}) {
    call.set_first_chunk(first);
    call.set_chunk_count(count);
    const Frame frame = must(alice->start(storage::LOAD, call).get());
    EXPECT_TRUE(chars_of(frame.payload.view()) ==
                digests + one[0].bytes.substr(first * kChunkBytes, count * kChunkBytes));
  }
  call.set_first_chunk(0xffffffff);
  EXPECT_TRUE(fails_with(alice->call<storage::LoadReply>(storage::LOAD, call), Errc::kInvalid));
}

TEST_F(Protocol, RefusesBadLoads) {
  const Blocks large = make_blocks(1, kMaxBlockBytes);
  must(alice->put(large));
  const auto load = [&](size_t copies, const std::string& extra = "", uint32_t chunks = 0) {
    storage::LoadCall call;
    for (size_t i = 0; i < copies; ++i) *call.mutable_addresses() += large[0].address.str();
    *call.mutable_addresses() += extra;
    call.set_chunk_count(chunks);
    return alice->call<storage::LoadReply>(storage::LOAD, call);
  };
  EXPECT_EQ(must(load(4)).head_sequence(), 2U);
  EXPECT_TRUE(fails_with(load(5), Errc::kLimit, "load fewer"));
  EXPECT_TRUE(fails_with(load(kMaxBlocksPerMessage + 1), Errc::kLimit));
  EXPECT_TRUE(fails_with(load(0), Errc::kInvalid));
  EXPECT_TRUE(fails_with(load(1, "x"), Errc::kInvalid));
  EXPECT_TRUE(fails_with(load(2, "", 1), Errc::kInvalid));
}

TEST_F(Protocol, RefusesBadStoresWhole) {
  const uint64_t before = pack_bytes();
  Blocks wrong = blocks;
  wrong[2].bytes[0] ^= 1;
  EXPECT_TRUE(fails_with(alice->store(wrong), Errc::kInvalid, wrong[2].address.hex()));

  const auto store = [&](std::initializer_list<uint32_t> sizes, size_t payload_bytes) {
    storage::StoreCall call;
    call.set_addresses(blocks[0].address.str());
    for (const uint32_t size : sizes) call.add_sizes(size);
    return alice->call<storage::StoreReply>(storage::STORE, call, std::string(payload_bytes, 'x'));
  };
  EXPECT_TRUE(fails_with(store({0}, 0), Errc::kInvalid, "size"));
  EXPECT_TRUE(fails_with(store({kMaxBlockBytes + 1}, kMaxBlockBytes + 1), Errc::kInvalid, "size"));
  EXPECT_TRUE(fails_with(store({10}, 9), Errc::kInvalid, "add up"));
  EXPECT_TRUE(fails_with(store({10}, 11), Errc::kInvalid, "add up"));
  EXPECT_TRUE(fails_with(store({5, 5}, 10), Errc::kInvalid, "sizes"));
  EXPECT_TRUE(fails_with(must(connect(identity_of(kBob)))->store(blocks), Errc::kInvalid, "open"));
  EXPECT_EQ(pack_bytes(), before);
}

TEST_F(Protocol, RefusesAnUnknownMethodAndABadNonce) {
  storage::OpenStreamCall call;
  call.set_nonce("short");
  using Reply = storage::OpenStreamReply;
  EXPECT_TRUE(fails_with(alice->call<Reply>(storage::OPEN_STREAM, call), Errc::kInvalid));
  EXPECT_TRUE(fails_with(alice->call<Reply>(storage::NO_METHOD, call), Errc::kUnsupported));
  EXPECT_TRUE(alice->put(blocks));
}

TEST_F(Protocol, RefusesForgedAndMisdirectedRequests) {
  must(alice->store(blocks));
  const Request good = alice->next(stores(blocks));
  const Identity bob = identity_of(kBob);
  EXPECT_TRUE(refuses(*alice, Signed::sign(good.encode(kSite), bob), Errc::kDenied));
  EXPECT_TRUE(refuses(*alice, Signed::sign(good.encode(SiteId{{9}}), identity_of(kAlice)),
                      Errc::kDenied, "site"));
  EXPECT_TRUE(refuses(*open(kBob, 1), alice->sign(good), Errc::kDenied, "connection's key"));
  EXPECT_TRUE(refuses(*open(kAlice, 2), alice->sign(good), Errc::kDenied, "stream"));
  Request as_bob = good;
  as_bob.user = kBob;
  EXPECT_TRUE(refuses(*alice, alice->sign(as_bob), Errc::kDenied, "acts for user 1"));
  EXPECT_TRUE(fails_with(
      alice->call<storage::RequestReply>(storage::REQUEST, storage::RequestCall(), "junk"),
      Errc::kInvalid));
  EXPECT_TRUE(alice->send(alice->sign(good)));
}

TEST_F(Protocol, GrantsTheLastRequestAgainAndNoOlderOne) {
  const Signed first = alice->sign(alice->next(stores(blocks)));
  const Signed rival = alice->sign(alice->next(frees(blocks)));
  const Grant grant = must(alice->put(blocks));
  restart();
  EXPECT_EQ(must(alice->send(first)).sequence, grant.sequence);
  EXPECT_EQ(alice->status().references(), 3U);
  EXPECT_TRUE(refuses(*alice, rival, Errc::kStale, "replay"));

  must(alice->request(frees(blocks)));
  must(alice->store(blocks));
  EXPECT_TRUE(refuses(*alice, first, Errc::kStale, "replay"));
  Request early = alice->next(stores(blocks));
  ++early.first_count;
  EXPECT_TRUE(refuses(*alice, alice->sign(early), Errc::kInvalid, "out of order"));
}

TEST_F(Protocol, ARequestNeedsItsBlocksOnItsOwnConnection) {
  const auto bob = open(kBob, 1);
  must(bob->put(blocks));
  must(bob->store(blocks));
  EXPECT_TRUE(refuses(*alice, alice->sign(alice->next(stores(blocks))), Errc::kNotFound, "again"));
  must(alice->store(blocks));
  Operations resized = stores(blocks);
  --resized[2].block.size;
  EXPECT_TRUE(refuses(*alice, alice->sign(alice->next(resized)), Errc::kInvalid, "4999"));
  EXPECT_TRUE(alice->request(stores(blocks)));
}

TEST_F(Protocol, OnlyWritersStoreAndFree) {
  must(alice->put(blocks));
  const auto carol = open(kCarol, 1);
  EXPECT_TRUE(carol->has(blocks));
  must(carol->store(blocks));
  for (const Operations& operations : {stores(blocks), frees(blocks)}) {
    EXPECT_TRUE(refuses(*carol, carol->sign(carol->next(operations)), Errc::kDenied, "write"));
  }
  Operations mixed = frees(blocks);
  mixed[2].block.filegroup = FilegroupId{2};
  EXPECT_TRUE(refuses(*alice, alice->sign(alice->next(mixed)), Errc::kDenied, "filegroup 2"));
}

TEST_F(Protocol, ARefusalIsLogged) {
  const auto line = std::make_shared<std::promise<std::string>>();
  auto logged = line->get_future();
  log::to_callback([line](log::Level, std::string_view text) {
    if (text.find("not held") != std::string_view::npos) line->set_value(std::string(text));
  });
  EXPECT_FALSE(alice->request(stores(blocks)));
  ASSERT_EQ(logged.wait_for(0s), std::future_status::ready);
  EXPECT_NE(logged.get().find(blocks[0].address.hex()), std::string::npos);
}

TEST_F(Protocol, UnknownRevokedAndExpiredKeysAreShutOut) {
  const Identity host = identity_of(UserId{9});
  EXPECT_TRUE(fails_with(connect(host), Errc::kDenied));
  change_rules({RuleEdit::add_signer(host.public_key(), kAlice, clock.wall_time().seconds + 3600)});
  const auto delegate = must(connect(host));
  must(delegate->open(kAlice, Nonce{{5}}));
  must(delegate->put(blocks));

  const auto bob = open(kBob, 1);
  change_rules({RuleEdit::remove_signer(identity_of(kBob).public_key())});
  EXPECT_TRUE(refuses(*bob, bob->sign(bob->next(frees(blocks))), Errc::kDenied, "revoked"));
  clock.skip(2h);
  EXPECT_TRUE(fails_with(delegate->request(frees(blocks)), Errc::kDenied, "expired"));
}

TEST_F(Protocol, OneKeyCannotTakeEveryConnection) {
  std::vector<std::unique_ptr<Client>> lines;
  for (int i = 0; i < 384; ++i) {
    lines.push_back(must(connect(identity_of(kBob))));
    lines.back()->status();
  }
  EXPECT_TRUE(fails_with(connect(identity_of(kBob)), Errc::kUnavailable, "limit of 384"));
  change_rules({RuleEdit::remove_signer(identity_of(kBob).public_key())});
  must(connect(identity_of(kAlice)));
  EXPECT_TRUE(fails_with(lines[0]->compact(), Errc::kUnavailable));
}

TEST_F(Protocol, RulesComeFromLhashdInOrder) {
  const RuleChange change = rules.propose({RuleEdit::set_access(kMain, kCarol, Access::kWrite)});
  const RuleChange rival = rules.propose({RuleEdit::set_access(kMain, kCarol, Access::kOwn)});
  storage::AppendRuleCall call;
  call.set_rule_change(
      std::string(Signed::sign(change.encode(kSite), identity_of(kAlice)).bytes()));
  EXPECT_TRUE(fails_with(alice->call<storage::AppendRuleReply>(storage::APPEND_RULE, call),
                         Errc::kDenied, "only lhashd"));
  RuleChange early = change;
  ++early.incarnation;
  EXPECT_TRUE(fails_with(append_rule(early), Errc::kInvalid));

  const Grant grant = must(append_rule(change));
  EXPECT_EQ(grant.rules, rules.hash());
  must(rules.apply(change));
  restart();
  EXPECT_EQ(must(open(kCarol, 1)->put(blocks)).rules, rules.hash());
  EXPECT_EQ(must(append_rule(change)).sequence, grant.sequence);
  EXPECT_TRUE(fails_with(append_rule(rival), Errc::kStale));
  EXPECT_EQ(alice->status().rules_incarnation(), 2U);
}

TEST_F(Protocol, OpeningAStreamFencesItsEarlierConnection) {
  const Signed last = alice->sign(alice->next(stores(blocks)));
  must(alice->put(blocks));
  const Blocks pending = make_blocks(1, 100);
  must(alice->store(pending));

  const auto heir = must(connect(identity_of(kAlice)));
  const auto opened = must(heir->open(kAlice, alice->stream.nonce));
  EXPECT_EQ(opened.last_request(), last.bytes());
  EXPECT_EQ(grant_of(opened.last_grant()).subject, last.digest());
  EXPECT_TRUE(fails_with(alice->request(stores(pending)), Errc::kFenced));
  EXPECT_TRUE(fails_with(alice->store(pending), Errc::kFenced));
  EXPECT_TRUE(fails_with(heir->request(stores(pending)), Errc::kNotFound));
  alice.reset();
  EXPECT_TRUE(heir->put(pending));
}

TEST_F(Protocol, AnOlderConnectionCannotFenceANewerOne) {
  const auto older = must(connect(identity_of(kBob)));
  older->status();
  const auto newer = open(kBob, 1);
  must(newer->store(blocks));
  EXPECT_TRUE(fails_with(older->open(kBob, newer->stream.nonce), Errc::kFenced, "newer"));
  EXPECT_TRUE(newer->request(stores(blocks)));
}

TEST_F(Protocol, ABlockLivesUntilItsLastReferenceIsFreed) {
  must(alice->put(blocks));
  must(alice->put(blocks));
  must(alice->store(blocks));
  must(alice->request(stores(blocks, InodeNumber{8})));
  EXPECT_EQ(alice->status().references(), 9U);
  EXPECT_EQ(alice->status().block_bytes(), 15000U);

  const auto bob = open(kBob, 1);
  for (int i = 0; i < 3; ++i) must(bob->request(frees(blocks)));
  EXPECT_EQ(alice->status().references(), 3U);
  EXPECT_TRUE(alice->has(blocks));
  must(bob->request(frees(blocks, InodeNumber{8})));
  EXPECT_TRUE(alice->lacks(blocks));
  EXPECT_EQ(alice->status().blocks(), 0U);
}

TEST_F(Protocol, TooManyReferencesRefuseTheWholeRequest) {
  must(alice->put(blocks));
  must(alice->store(blocks));
  Operations operations = frees(blocks);
  for (uint64_t inode = 100; inode < 400; ++inode) {
    operations.push_back(stores(blocks, InodeNumber{inode})[0]);
  }
  // A request in the same group would carry a half-applied one into the index.
  Gate sync(disk, FaultyDisk::Action::kSync);
  const auto bob = open(kBob, 1);
  const auto other = open(kBob, 2);
  const Operations idle = frees(make_blocks(1, 10));
  auto leader = bob->start_request(bob->sign(bob->next(idle)));
  sync.wait_for_arrival();
  auto refused = alice->start_request(alice->sign(alice->next(operations)));
  auto companion = other->start_request(other->sign(other->next(idle)));
  alice->status();
  other->status();
  sync.open();
  EXPECT_TRUE(fails_with(Client::finish<storage::RequestReply>(std::move(refused)), Errc::kLimit));
  EXPECT_TRUE(Client::finish<storage::RequestReply>(std::move(companion)));
  EXPECT_EQ(alice->status().references(), 3U);
}

TEST_F(Protocol, StoresFlowDuringASyncAndWaitingRequestsShareTheNext) {
  Gate sync(disk, FaultyDisk::Action::kSync);
  std::vector<Client::Reply> replies;
  for (int i = 0; i < 5; ++i) {
    const Blocks some = make_blocks(2, 1000);
    must(alice->store(some));
    const Request request = alice->next(stores(some));
    alice->stream.first_count = request.next_count();
    replies.push_back(alice->start_request(alice->sign(request)));
    if (i == 0) sync.wait_for_arrival();
  }
  EXPECT_EQ(alice->head(), 1U);
  EXPECT_EQ(replies[0].wait_for(0s), std::future_status::timeout);
  sync.open();
  uint64_t sequence = 1;
  for (Client::Reply& reply : replies) {
    const auto granted = must(Client::finish<storage::RequestReply>(std::move(reply)));
    EXPECT_EQ(grant_of(granted.grant()).sequence, ++sequence);
  }
  EXPECT_EQ(sync.arrivals(), 2U);
}

TEST_F(Protocol, AMoveDecidesWhoFreesAndOutlastsCompactionAndTheIndex) {
  constexpr FilegroupId kShare{2};
  const Blocks kept = make_blocks(2, 5000);
  const Blocks freed = make_blocks(20, 5000);
  must(alice->put(kept));
  must(alice->put(freed));
  RuleChange move = rules.propose({RuleEdit::set_access(kShare, kBob, Access::kOwn)});
  move.moves = {{kInode, kShare}};
  must(append_rule(move));
  must(rules.apply(move));

  must(alice->request(frees(kept)));
  must(open(kBob, 2)->request(frees(freed, kInode, kShare)));
  // A replay must judge each free by the rules of its time.
  change_rules({RuleEdit::set_access(kShare, kAlice, Access::kWrite),
                RuleEdit::set_access(kShare, kBob, Access::kRead)});
  EXPECT_GT(must(alice->compact()).returned_bytes(), 0U);
  for (const bool rebuilds : {false, true}) {
    stop();
    if (rebuilds) delete_index();
    start();
    must(open(kBob, 2)->request(frees(kept)));
    EXPECT_TRUE(alice->has(kept));
    EXPECT_EQ(alice->status().references(), kept.size());
  }
  must(alice->request(frees(kept, kInode, kShare)));
  EXPECT_TRUE(alice->lacks(kept));
}

TEST_F(Protocol, ConcurrentStreamsMakeOneChain) {
  std::vector<std::future<void>> writers;
  for (uint8_t nonce = 2; nonce < 6; ++nonce) {
    writers.push_back(std::async(std::launch::async, [this, nonce] {
      const auto client = open(kBob, nonce);
      for (int i = 0; i < 20; ++i) must(client->put(make_blocks(2, 500)));
    }));
  }
  for (auto& writer : writers) writer.get();
  stop();
  delete_index();
  start();

  Digest previous;
  for (uint64_t sequence = 1; sequence <= 81; ++sequence) {
    const std::string cited = must(alice->open(kAlice, Nonce(), sequence)).cited_grant();
    EXPECT_EQ(grant_of(cited).sequence, sequence);
    EXPECT_EQ(grant_of(cited).previous, previous);
    previous = must(Signed::parse(cited)).digest();
  }
  const auto past = must(alice->open(kAlice, Nonce(), 82));
  EXPECT_EQ(past.cited_grant(), "");
  EXPECT_EQ(must(Signed::parse(past.head_grant())).digest(), previous);
}

}  // namespace
}  // namespace safius::storaged
