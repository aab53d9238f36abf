#include "tools/recovery/acceptance.h"

#include "nbd_volmgr/volume.h"
#include "tests/unit/verdicts/courtroom.h"

namespace safius::testing {
namespace {

// `accept-loss` after a lie about the chain, with the volume's stores in the chain and pruned.
class Accepting : public Courtroom, public ::testing::WithParamInterface<bool> {
 protected:
  Accepting() {
    const auto fileserver = site_.start_fileserver();
    must(create_volume(*fileserver, "disk", kMiB, kChunkBytes));
    must(fileserver->close());
    write_volume('a');
    if (GetParam()) must(prune());
  }

  void write_volume(char fill) {
    data_.assign(4 * kChunkBytes, fill);
    const auto fileserver = site_.start_fileserver();
    must(must(Volume::open(*fileserver, "disk", true))->write(0, bytes_of(data_)));
    must(fileserver->close());
  }

  void expect_volume() {
    const auto fileserver = site_.start_fileserver();
    std::string found(data_.size(), '\0');
    must(must(Volume::open(*fileserver, "disk", false))->read(0, mutable_bytes_of(found)));
    EXPECT_EQ(found, data_);
    must(fileserver->close());
  }

  // The latest store, which is of the volume's own block.
  BlockRef volume_block() {
    write_volume('b');
    BlockRef last;
    for (const Receipt& link : liar_.chain()) {
      const Result<Request> request = Request::verify(keys_.servers.site, link.subject);
      if (!request) continue;
      for (const auto& [kind, block] : request->operations) {
        if (kind == OperationKind::kStore) last = block;
      }
    }
    return last;
  }

  // Nothing of the volume is lost, the verdict stays, and the site goes on.
  void expect_acceptance(Offence offence, uint64_t skipped_links) {
    const tools::AcceptedLoss loss = must(tools::accept_loss(system_env(), admin_, false));
    must(tools::end_acceptance(system_env(), admin_));
    EXPECT_GT(loss.acceptance.restart_sequence(), 0U);
    EXPECT_EQ(loss.acceptance.skipped_links(), skipped_links);
    EXPECT_EQ(loss.acceptance.lost_blocks(), 0U);
    EXPECT_EQ(loss.acceptance.inodes_size(), 0);

    line_ = must(connect_to_lhashd(system_env(), admin_.credentials, admin_.lhashd));
    expect_volume();
    write_volume('c');
    must(prune());
    expect_volume();
    EXPECT_EQ(must(fsck::check(system_env(), admin_, {})).problems.size(), 0U);

    const std::vector<court::Finding> found = findings();
    ASSERT_EQ(found.size(), 1U);
    EXPECT_EQ(found[0].state(), court::Finding::ACCEPTED);
    court::GetProofCall call;
    call.set_number(found[0].number());
    court::GetProofReply reply;
    must(line_->call(court::GET_PROOF, call, reply));
    EXPECT_EQ(must(verify_proof(keys_, reply.piece())).offence, offence);
  }

  std::string data_;
};

INSTANTIATE_TEST_SUITE_P(Pruned, Accepting, ::testing::Bool());

TEST_P(Accepting, ALostLinkWithLaterWork) {
  storer_.store("never handed in", share_);
  const uint64_t lost = liar_.chain().size();
  write_volume('b');
  liar_.shows_links = false;
  liar_.alter_testimony = [lost](Testimony& said, std::string&) {
    if (said.link == lost) said.found = {};
  };
  expect_acceptance(Offence::kLostLink, 1);
}

TEST_P(Accepting, AForgedFreeOfALiveBlock) {
  const Signed request = storer_.sign({OperationKind::kFree, volume_block()});
  liar_.grant(Signed::sign(std::string(request.body()), site_.storaged_identity()));
  expect_acceptance(Offence::kForgedLink, 1);
}

TEST_P(Accepting, AFreeOfALiveBlockThatWasGrantedToAStranger) {
  liar_.grant(Storer(bob_, kBob).sign({OperationKind::kFree, volume_block()}));
  expect_acceptance(Offence::kIllegalGrant, 1);
}

TEST_P(Accepting, AStoreThatWasGrantedTwice) {
  storer_.store("charged twice", share_);
  liar_.grant(Signed(liar_.chain().back().subject));
  expect_acceptance(Offence::kIllegalGrant, 1);
}

TEST_P(Accepting, ALedgerThatLacksALiveBlock) {
  const BlockRef block = volume_block();
  liar_.alter_ledger = [block](LedgerDraft& draft) { draft.set_entry(block.address, {}); };
  expect_acceptance(Offence::kFalseLedger, 0);
}

}  // namespace
}  // namespace safius::testing
