// How a member takes its group's log. tests/e2e/test_group.py has the rest.
#include "lhashd/group/replica.h"

#include "lhashd/notary/annexes.h"
#include "lhashd/server.h"
#include "lhashd/state_directory.h"
#include "lhashd/tables.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::lhashd {
namespace {

using testing::fails_with;
using testing::must;

class ReplicaTest : public ::testing::Test {
 protected:
  ReplicaTest() {
    const Identity& key = config_.identity;
    must(initialise(system_env(), config_, Identity::generate(system_random()).public_key(),
                    key.wrapping_key()));
    Batch batch;
    batch.put(key_of(Table::kGroupPlace), Place().encode());
    must(must(open_state(system_disk(), config_, [] {}))->write(batch));
    reopen();
  }

  static std::string setting(const std::string& key, const std::string& value) {
    Batch batch;
    batch.put(key, value);
    return encode_batch(batch);
  }

  void reopen() {
    replica_.reset();
    replica_ = must(Replica::open(system_env(), config_, "self"));
  }

  void append(std::initializer_list<Piece> pieces) {
    log_.push_back(format_.seal(log_.empty() ? Place() : log_.back().end, pieces, system_random()));
  }

  Status catch_up() {
    while (replica_->place().entries < log_.size()) {
      const Entry& entry = log_[replica_->place().entries];
      ASSIGN(const std::string plaintext, format_.open(replica_->place(), entry.box));
      TRY(replica_->follow(must(decode_pieces(plaintext)), entry.end));
    }
    return {};
  }

  std::string value_of(const std::string& key) {
    return must(replica_->journal().get(key)).value_or("none");
  }

  const testing::TempDir dir_;
  const Config config_{system_random().make<SiteId>(), Identity::generate(system_random()),
                       dir_ / "state"};
  const LogFormat format_{{config_.site, config_.identity}};
  const std::string long_ = setting("1", "long") + setting("2", "long");
  const Piece first_half_{ItemKind::kBatch, true, false, std::string_view(long_).substr(0, 14)};
  const Piece second_half_{ItemKind::kBatch, false, true, std::string_view(long_).substr(14)};
  std::vector<Entry> log_;
  std::unique_ptr<Replica> replica_;
};

TEST_F(ReplicaTest, ALongBatchAppliesWholeAtItsEndThoughTheMemberRestarts) {
  append({first_half_});
  append({{.bytes = setting("1", "short")}});
  must(catch_up());
  EXPECT_EQ(value_of("1"), "short");
  EXPECT_EQ(value_of("2"), "none");
  EXPECT_EQ(must(replica_->sync()).entries, 0U);

  reopen();
  append({second_half_, {.bytes = setting("2", "later")}});
  must(catch_up());
  EXPECT_EQ(value_of("1"), "long");
  EXPECT_EQ(value_of("2"), "later");
  EXPECT_EQ(must(replica_->sync()), log_.back().end);
}

TEST_F(ReplicaTest, ALongBatchThatItsLeaderNeverFinishedLeavesNothing) {
  append({first_half_});
  append({{ItemKind::kNewTerm}});
  must(catch_up());
  EXPECT_EQ(value_of("1"), "none");
  EXPECT_EQ(must(replica_->sync()).entries, 2U);
  append({second_half_});
  EXPECT_TRUE(fails_with(catch_up(), Errc::kCorrupt));
}

TEST_F(ReplicaTest, ALeaderThatDiesBeforeItKeepsAnAnnexGetsItFromTheLog) {
  const std::string annex = encode_proof_annex(3, "proof");
  const Piece piece{.kind = ItemKind::kProof, .bytes = annex};
  append({piece});
  must(replica_->lead({&piece, 1}, log_.back().end));
  must(replica_->sync());
  reopen();
  must(catch_up());
  EXPECT_EQ(must(read_file(system_disk(), dir_ / "state/proofs/3.proof", kKiB)), "proof");
}

TEST_F(ReplicaTest, OnlyTheMemberThatRestartedTheChainFollowsPastThat) {
  append({{.kind = ItemKind::kRestart, .bytes = "self"}});
  must(catch_up());
  append({{.kind = ItemKind::kRestart, .bytes = "other"}});
  EXPECT_TRUE(fails_with(catch_up(), Errc::kStale));
}

TEST_F(ReplicaTest, AnEntryOpensOnlyWithTheKeyAndAtItsPlace) {
  append({{ItemKind::kNewTerm}});
  append({{ItemKind::kNewTerm}});
  const LogFormat stranger({config_.site, Identity::generate(system_random())});
  EXPECT_TRUE(format_.open(log_[0].end, log_[1].box));
  EXPECT_TRUE(fails_with(stranger.open(log_[0].end, log_[1].box), Errc::kCorrupt));
  EXPECT_TRUE(fails_with(format_.open(Place(), log_[1].box), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::lhashd
