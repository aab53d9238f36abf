#include "common/wire/ledger.pb.h"
#include "tests/unit/verdicts/courtroom.h"

namespace safius::testing {
namespace {

// Gathers what honest parties sign, and tries to convict them with it.
class Innocence : public Courtroom {
 protected:
  // The real storaged's answers about the block and its last link, citing old grants and new.
  void question(const Address& block) {
    const std::vector<Receipt>& chain = liar_.chain();
    for (const bool is_about_block : {true, false}) {
      ledger::ChallengeCall call;
      call.set_cited_grant(std::string((is_about_block ? chain[0] : chain.back()).grant.bytes()));
      is_about_block ? call.set_address(block.str()) : call.set_link(chain.size());
      ledger::ChallengeReply reply;
      must(must(liar_.ask(ledger::CHALLENGE, call.SerializeAsString())).parse(reply));
      statements_.push_back(reply.testimony());
    }
  }

  void seal() {
    seals_.push_back(must(prune()).seal());
    statements_.push_back(seals_.back().substr(0, seals_.back().size() - Signature::kSize));
  }

  // The true rows under a seal, which is the most that witnesses could show.
  LedgerDraft ledger_at(uint64_t sequence) {
    LedgerDraft rows(keys_.servers.site, [](const RowName&) { return std::string(); });
    for (uint64_t i = 0; i < sequence; ++i) {
      const Signed& subject = liar_.chain()[i].subject;
      must(apply_to_ledger(
          rows, must(verify_subject(keys_.servers.site, keys_.servers.lhashd, subject))));
    }
    return rows;
  }

  void try_to_convict(const Proof& proof, LedgerDraft& sealed) {
    const auto verdict =
        examine_proof(keys_, proof, [&](const RowName& name) { return sealed.row(name); });
    ASSERT_FALSE(verdict) << verdict->explanation;
  }

  void try_history(const History& history, LedgerDraft& sealed) {
    for (const std::string& statement : statements_) {
      for (const Offence offence : {Offence::kLostBlock, Offence::kFalseClaim}) {
        try_to_convict({offence, {statement}, history}, sealed);
      }
    }
    try_to_convict({Offence::kIllegalGrant, {"", ""}, history}, sealed);
  }

  std::vector<std::string> statements_;
  std::vector<std::string> seals_{""};
};

TEST_F(Innocence, NoSpliceOfHonestStatementsConvicts) {
  const Address address = storer_.address_of("the block");
  for (int life = 0; life < 2; ++life) {
    question(address);
    statements_.emplace_back(sign_claim(ClaimKind::kNotStored, address).bytes());
    const BlockRef block = storer_.store("the block", share_);
    question(address);
    statements_.emplace_back(sign_claim(ClaimKind::kOwed, address).bytes());
    if (life == 0) seal();
    storer_.send({OperationKind::kFree, block});
  }
  question(address);
  seal();

  const std::vector<Receipt> chain = liar_.chain();
  for (const std::string& countersigned : seals_) {
    const uint64_t sealed =
        must(Seal::verify_countersigned(keys_.servers, countersigned)).position.sequence;
    LedgerDraft rows = ledger_at(sealed);
    History history{countersigned};
    try_history(history, rows);
    for (uint64_t next = sealed; next < chain.size(); ++next) {
      history.links.push_back(chain[next]);
      try_history(history, rows);
      for (size_t i = 0; i < history.links.size(); ++i) {
        History omitted = history;
        omitted.links.erase(omitted.links.begin() + static_cast<ptrdiff_t>(i));
        try_history(omitted, rows);
        History repeated = history;
        repeated.links.push_back(history.links[i]);
        try_history(repeated, rows);
      }
    }
  }

  for (const Receipt& link : chain) {
    statements_.emplace_back(link.grant.bytes());
    statements_.emplace_back(link.subject.bytes());
    statements_.emplace_back(
        Signed::sign(std::string(link.subject.body()), bob_.credentials.identity).bytes());
  }
  LedgerDraft nothing = ledger_at(0);
  for (const std::string& first : statements_) {
    try_to_convict({Offence::kLostLink, {first}}, nothing);
    for (const std::string& second : statements_) {
      for (const Offence offence : {Offence::kRollback, Offence::kFork, Offence::kForgedLink}) {
        try_to_convict({offence, {first, second}}, nothing);
      }
    }
  }
  EXPECT_TRUE(findings().empty());
}

TEST_F(Innocence, NoRowOfAnHonestLedgerConvicts) {
  storer_.store("the block", share_);
  seal();
  const auto copy = must(SealedLedger::open(system_disk(), site_ / "copy", keys_.servers));
  LedgerDraft rows = ledger_at(liar_.chain().size());
  must(rows.entry(storer_.address_of("nothing")));
  const auto hashed = must(copy->hash(rows));
  ASSERT_EQ(hashed->roots(), must(Seal::verify_countersigned(keys_.servers, seals_.back())).roots);
  LedgerDraft nothing = ledger_at(0);
  for (const auto& [name, row] : rows.rows()) {
    for (const auto& [witnessed, other] : rows.rows()) {
      ByteWriter writer;
      WitnessedRow{name, must(hashed->witness(witnessed))}.write_to(writer);
      Proof proof{
          Offence::kFalseLedger, {statements_.back(), writer.take()}, {"", {}, liar_.chain()}};
      try_to_convict(proof, nothing);
      if (name != witnessed) continue;
      proof.history.links.pop_back();
      try_to_convict(proof, nothing);
    }
  }
}

TEST_F(Innocence, StoragedDoesNotTestifyToAGrantThatItHasYetToMake) {
  const Signed request = storer_.sign({OperationKind::kFree, {{}, 1, InodeNumber{7}, share_}});
  const std::vector<Receipt>& chain = liar_.chain();
  const Grant foreseen{keys_.servers.storaged, chain.size() + 1, chain.back().grant.digest(),
                       request.digest()};
  ledger::ChallengeCall call;
  call.set_cited_grant(std::string(
      Signed::sign(foreseen.encode(keys_.servers.site), admin_.credentials.identity).bytes()));
  ledger::ChallengeReply reply;
  EXPECT_FALSE(must(liar_.ask(ledger::CHALLENGE, call.SerializeAsString())).parse(reply));
}

TEST_F(Innocence, AReceiptThatComesAfterItsPruningCountsOnlyIfItIsInTheChain) {
  lhash::AttachCall attach;
  attach.set_nonce(storer_.nonce.str());
  lhash::AttachReply attached;
  must(line_->call(lhash::ATTACH, attach, attached));
  const auto deposit = [&](const Receipt& receipt) {
    ByteWriter writer;
    receipt.write_to(writer);
    lhash::Empty reply;
    return line_->call(lhash::DEPOSIT, lhash::Empty(), reply, Payload::of(writer.take()));
  };
  const BlockRef block = storer_.store("the block", share_);
  const Receipt late = liar_.chain().back();
  const Signed never_applied = storer_.sign({OperationKind::kStore, block});
  Storer other(admin_, kAdministrator);
  for (const char* bytes : {"1", "2", "3", "4"}) other.store(bytes, share_);
  must(prune());
  EXPECT_TRUE(deposit(late));
  EXPECT_EQ(must(prune()).signatures_after(), 1U);
  EXPECT_TRUE(deposit(late));
  EXPECT_TRUE(findings().empty());

  liar_.forget_links(3);
  liar_.grant(never_applied);
  EXPECT_TRUE(fails_with(deposit(liar_.chain().back()), Errc::kRolledBack));
  EXPECT_EQ(findings().at(0).kind(), "unproven");
}

}  // namespace
}  // namespace safius::testing
