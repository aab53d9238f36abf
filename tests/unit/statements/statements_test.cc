#include <functional>

#include "common/crypto/hash.h"
#include "common/ledger/rules.h"
#include "common/statements/commit.h"
#include "common/statements/filegroup_key.h"
#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"

namespace safius::testing {
namespace {

const auto kSite = filled_with<SiteId>(1);
const Identity kSigner(filled_with<SymmetricKey>(4));
const Identity kStranger(filled_with<SymmetricKey>(5));

// One valid statement of each kind, and its layout after the preamble.
template <typename T>
struct Sample;

template <>
struct Sample<Request> {
  static constexpr std::string_view kKind = "SREQ";
  static Request make() {
    const BlockRef block{filled_with<Address>(7), 4096, InodeNumber{8}, FilegroupId{9}};
    return {
        UserId{2}, kSigner.public_key(), filled_with<Nonce>(3), 5, {{OperationKind::kFree, block}}};
  }
  static std::string layout() {
    return unhex("00000002") + kSigner.public_key().str() + std::string(16, 3) +
           unhex("00000000000000050000000102") + std::string(32, 7) +
           unhex("00001000000000000000000800000009");
  }
  static Result<Request> verify(const Signed& bytes) { return Request::verify(kSite, bytes); }
};

template <>
struct Sample<Grant> {
  static constexpr std::string_view kKind = "SGRT";
  static Grant make() {
    return {kSigner.public_key(), 2, filled_with<Digest>(3), filled_with<Digest>(4),
            filled_with<Digest>(5)};
  }
  static std::string layout() {
    return kSigner.public_key().str() + unhex("0000000000000002") + std::string(32, 3) +
           std::string(32, 4) + std::string(32, 5);
  }
  static Result<Grant> verify(const Signed& bytes) {
    return Grant::verify(kSite, kSigner.public_key(), bytes);
  }
};

template <>
struct Sample<Commit> {
  static constexpr std::string_view kKind = "SCMT";
  static Commit make() {
    const InodeChange change{InodeNumber{8},
                             InodeState::kOrphan,
                             FilegroupId{9},
                             10,
                             filled_with<Address>(11),
                             filled_with<Address>(12),
                             13};
    return {UserId{2}, kSigner.public_key(),     filled_with<Nonce>(3),
            5,         {filled_with<Digest>(6)}, {change}};
  }
  static std::string layout() {
    return unhex("00000002") + kSigner.public_key().str() + std::string(16, 3) +
           unhex("000000000000000500000001") + std::string(32, 6) +
           unhex("0000000100000000000000080200000009000000000000000a") + std::string(32, 11) +
           std::string(32, 12) + unhex("0000000d");
  }
  static Result<Commit> verify(const Signed& bytes) { return Commit::verify(kSite, bytes); }
};

template <>
struct Sample<RuleChange> {
  static constexpr std::string_view kKind = "SRUL";
  static RuleChange make() {
    return {2,
            filled_with<Digest>(3),
            {RuleEdit::add_signer(filled_with<PublicKey>(4), UserId{5}, 6),
             RuleEdit::set_access(FilegroupId{7}, UserId{8}, Access::kNone)},
            {{InodeNumber{9}, FilegroupId{10}}}};
  }
  static std::string layout() {
    return unhex("0000000000000002") + std::string(32, 3) + unhex("000000020000002101") +
           std::string(32, 4) + unhex("0000000c000000050000000000000006") +
           unhex("0000000902000000070000000800000000") + unhex("0000000100000000000000090000000a");
  }
  static Result<RuleChange> verify(const Signed& bytes) {
    return RuleChange::verify(kSite, kSigner.public_key(), bytes);
  }
};

template <typename T>
Result<T> verify_body(const std::string& body) {
  return Sample<T>::verify(Signed::sign(body, kSigner));
}

template <typename T>
Result<T> verify_after(const std::function<void(T&)>& change) {
  T statement = Sample<T>::make();
  change(statement);
  return verify_body<T>(statement.encode(kSite));
}

template <typename T>
void expect_malformed(const std::vector<std::function<void(T&)>>& changes) {
  for (size_t i = 0; i < changes.size(); ++i) {
    EXPECT_TRUE(fails_with(verify_after(changes[i]), Errc::kInvalid, "malformed")) << i;
  }
}

template <typename T>
class EveryStatement : public ::testing::Test {
 protected:
  const std::string body_ = Sample<T>::make().encode(kSite);
};
using Statements = ::testing::Types<Request, Grant, Commit, RuleChange>;
TYPED_TEST_SUITE(EveryStatement, Statements);

TYPED_TEST(EveryStatement, HasTheDocumentedLayout) {
  EXPECT_EQ(this->body_, std::string(Sample<TypeParam>::kKind) + unhex("0001") + kSite.str() +
                             Sample<TypeParam>::layout());
  EXPECT_EQ(must(verify_body<TypeParam>(this->body_)).encode(kSite), this->body_);
}

TYPED_TEST(EveryStatement, RefusesAnotherKindVersionSiteOrSigner) {
  const auto with_byte = [&](size_t at) {
    return verify_body<TypeParam>(std::string(this->body_).replace(at, 1, "\x09"));
  };
  EXPECT_TRUE(fails_with(with_byte(1), Errc::kInvalid, "expected"));
  EXPECT_TRUE(fails_with(with_byte(5), Errc::kUnsupported, "version 9"));
  EXPECT_TRUE(fails_with(with_byte(6), Errc::kDenied, "another site"));
  EXPECT_TRUE(fails_with(Sample<TypeParam>::verify(Signed::sign(this->body_, kStranger)),
                         Errc::kDenied, "signature"));
}

TYPED_TEST(EveryStatement, RefusesAnyOtherLength) {
  for (size_t size = 0; size < this->body_.size(); ++size) {
    EXPECT_TRUE(fails_with(verify_body<TypeParam>(this->body_.substr(0, size)), Errc::kInvalid));
  }
  EXPECT_TRUE(fails_with(verify_body<TypeParam>(this->body_ + '\0'), Errc::kInvalid));
}

TYPED_TEST(EveryStatement, RefusesAnyChangeAfterSigning) {
  const std::string good(Signed::sign(this->body_, kSigner).bytes());
  for (size_t i = 0; i < good.size(); ++i) {
    std::string flipped = good;
    flipped[i] ^= 1;
    EXPECT_FALSE(Sample<TypeParam>::verify(must(Signed::parse(flipped)))) << i;
  }
}

TYPED_TEST(EveryStatement, AcceptsOneEncodingOfAValue) {
  for (size_t i = 0; i < this->body_.size(); ++i) {
    for (const char byte : {'\0', '\x01', '\xff'}) {
      std::string changed = this->body_;
      changed[i] = byte;
      const Result<TypeParam> decoded = verify_body<TypeParam>(changed);
      EXPECT_TRUE(!decoded || decoded->encode(kSite) == changed) << i;
    }
  }
}

TEST(Signed, MatchesOpenSsl) {
  const Signed statement = Signed::sign("body", kSigner);
  EXPECT_EQ(statement.bytes(),
            "body" + unhex("cdeeb6aa6a9d4c48c804f911ce965abff236b138d43c318dd32ed097daf86553"
                           "0f01e996b250995ddaac9f30f35bfb66f3c8632da1b6e1d536cb02167337c005"));
  EXPECT_EQ(must(Signed::parse(statement.bytes())).digest(), sha256({bytes_of("body")}));
  EXPECT_TRUE(fails_with(Signed::parse(std::string(63, 'x')), Errc::kInvalid));
}

TEST(Request, HasBoundsOnEveryField) {
  const auto repeat = [](size_t count) {
    return [count](Request& r) { r.operations = std::vector(count, r.operations[0]); };
  };
  EXPECT_EQ(must(verify_after<Request>(repeat(kMaxBatchOperations))).next_count(),
            5 + kMaxBatchOperations);
  expect_malformed<Request>({
      repeat(0),
      repeat(kMaxBatchOperations + 1),
      [](Request& r) { r.user = {}; },
      [](Request& r) { r.first_count = ~uint64_t{0}; },
      [](Request& r) { r.operations[0].kind = OperationKind{3}; },
      [](Request& r) { r.operations[0].block.size = 0; },
      [](Request& r) { r.operations[0].block.size = kMaxBlockBytes + 1; },
      [](Request& r) { r.operations[0].block.inode = {}; },
      [](Request& r) { r.operations[0].block.filegroup = {}; },
  });
}

TEST(Commit, HasBoundsOnEveryField) {
  const auto inodes = [](size_t count) {
    return [count](Commit& c) {
      c.changes = std::vector(count, c.changes[0]);
      for (size_t i = 0; i < count; ++i) c.changes[i].inode = InodeNumber{i + 1};
    };
  };
  EXPECT_EQ(must(verify_after<Commit>(inodes(kMaxCommitInodes))).changes.size(), kMaxCommitInodes);
  expect_malformed<Commit>({
      inodes(kMaxCommitInodes + 1),
      [](Commit& c) { c.user = {}; },
      [](Commit& c) { c.txid = 0; },
      [](Commit& c) { c.changes.push_back(c.changes[0]); },
      [](Commit& c) { c.changes.emplace_back(c.changes[0]).inode = InodeNumber{7}; },
      [](Commit& c) { c.changes[0].inode = {}; },
      [](Commit& c) { c.changes[0].filegroup = {}; },
      [](Commit& c) { c.changes[0].state = InodeState{4}; },
      [](Commit& c) { c.changes[0].state = InodeState::kDeleted; },
      [](Commit& c) { c.changes[0].old_incarnation = 0; },
      [](Commit& c) { c.changes[0].old_incarnation = ~uint64_t{0}; },
      [](Commit& c) { c.changes[0].new_size = 0; },
      [](Commit& c) { c.changes[0].new_size = kMaxBlockBytes + 1; },
  });
}

TEST(RuleChange, HasBoundsOnEveryField) {
  const auto repeat = [](size_t count) {
    return [count](RuleChange& c) { c.edits = std::vector(count, c.edits[0]); };
  };
  EXPECT_LT(must(verify_after<RuleChange>(repeat(kMaxRuleEdits))).encode(kSite).size() + 1000,
            kMaxFrameHeaderBytes);
  expect_malformed<RuleChange>({
      repeat(kMaxRuleEdits + 1),
      [](RuleChange& c) { c.incarnation = 0; },
      [](RuleChange& c) { c.edits[0].key = ""; },
      [](RuleChange& c) { c.edits[0].key[0] = 3; },
      [](RuleChange& c) { c.edits[0].key += 'x'; },
      [](RuleChange& c) { c.edits[0].value += 'x'; },
      [](RuleChange& c) { c.edits[0] = RuleEdit::add_signer({}, UserId{}, 0); },
      [](RuleChange& c) { c.edits[0] = RuleEdit::set_access({}, UserId{1}, Access::kRead); },
      [](RuleChange& c) { c.edits[1].value = unhex("00"); },
      [](RuleChange& c) { c.edits[1].value = unhex("04"); },
  });
}

TEST(Grant, StartsAtOneAndNamesItsServer) {
  expect_malformed<Grant>({[](Grant& g) { g.sequence = 0; }, [](Grant& g) { g.sequence = 1; }});
  EXPECT_TRUE(fails_with(verify_after<Grant>([](Grant& g) { g.server = kStranger.public_key(); }),
                         Errc::kDenied, "another storage server"));
}

TEST(Receipt, TiesAGrantToItsSubject) {
  const Signed subject = Signed::sign(Sample<Request>::make().encode(kSite), kSigner);
  const Grant grant{kSigner.public_key(), 1, {}, subject.digest(), {}};
  const Receipt receipt{subject, Signed::sign(grant.encode(kSite), kSigner)};
  ByteWriter writer;
  receipt.write_to(writer);
  EXPECT_EQ(writer.size(), receipt.encoded_bytes());

  ByteReader reader(writer.view());
  Receipt read = must(Receipt::read_from(reader));
  EXPECT_TRUE(reader.finished());
  EXPECT_EQ(must(read.verify(kSite, kSigner.public_key())).sequence, 1U);
  read.subject = Signed::sign("another", kSigner);
  EXPECT_TRUE(fails_with(read.verify(kSite, kSigner.public_key()), Errc::kInvalid, "another"));

  for (size_t size = 0; size < writer.size(); ++size) {
    ByteReader cut(writer.view().first(size));
    EXPECT_TRUE(fails_with(Receipt::read_from(cut), Errc::kInvalid));
  }
}

TEST(KeyEpoch, CommitmentMatchesTheDocumentedLayout) {
  EXPECT_EQ((KeyEpoch{kSite, InodeNumber{5}, 6}.commitment(filled_with<SymmetricKey>(2)).hex()),
            "ea98bef2e20907794b8ffcbaebe220ff5723fb4dfbad34b5b3bc0ccb73c76360");
}

}  // namespace
}  // namespace safius::testing
