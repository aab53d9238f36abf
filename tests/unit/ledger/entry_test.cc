#include "common/ledger/entry.h"

#include <gtest/gtest.h>

#include "tests/support/results.h"

namespace safius {
namespace {

using testing::fails_with;
using testing::must;

constexpr UserId kFirst{1};
constexpr UserId kSecond{2};
const Holds kClosed{1, 1, {1}};

Operation store(uint64_t inode, uint32_t filegroup = 1, uint32_t size = 100) {
  return {OperationKind::kStore, {{}, size, InodeNumber{inode}, FilegroupId{filegroup}}};
}

Operation free_of(Operation operation) {
  operation.kind = OperationKind::kFree;
  return operation;
}

Result<LedgerEntry> decode(std::string_view bytes) {
  ByteReader reader(bytes);
  return LedgerEntry::read_from(reader);
}

TEST(Ledger, AnyUserFreesWhatTheFirstIsChargedFor) {
  LedgerEntry entry;
  must(entry.apply(store(5), kFirst));
  must(entry.apply(store(5), kSecond));
  EXPECT_EQ(entry.references(),
            (std::vector<Reference>{{InodeNumber{5}, FilegroupId{1}, 2, kFirst}}));
  must(entry.apply(free_of(store(5)), kSecond));
  EXPECT_EQ(entry.total_count(), 1U);
  must(entry.apply(free_of(store(5)), kSecond));
  EXPECT_EQ(entry, LedgerEntry());
}

TEST(Ledger, AFreeThatMatchesNothingDoesNothing) {
  LedgerEntry entry;
  must(entry.apply(free_of(store(5)), kFirst));
  EXPECT_EQ(entry, LedgerEntry());
  must(entry.apply(store(5), kFirst));
  const LedgerEntry before = entry;
  for (const Operation& other : {store(4), store(6), store(5, 2), store(5, 1, 99)}) {
    must(entry.apply(free_of(other), kFirst));
  }
  EXPECT_EQ(entry, before);
}

TEST(Ledger, AfterAMoveOnlyWritersOfTheNewFilegroupFree) {
  LedgerEntry entry;
  for (const Operation& each : {store(4), store(5), store(5, 3), store(6)}) {
    must(entry.apply(each, kFirst));
  }
  const LedgerEntry before = entry;
  must(entry.apply(free_of(store(5)), kFirst, Access::kNone));
  must(entry.apply(free_of(store(5)), kFirst, Access::kRead));
  must(entry.apply(free_of(store(5, 2, 99)), kSecond, Access::kWrite));
  EXPECT_EQ(entry, before);

  must(entry.apply(free_of(store(5, 3)), kSecond, Access::kWrite));
  EXPECT_EQ(entry.references().at(1), before.references().at(1));
  for (int i = 0; i < 2; ++i) must(entry.apply(free_of(store(5, 2)), kSecond, Access::kWrite));
  EXPECT_EQ(entry.references(), (std::vector{before.references()[0], before.references()[3]}));
}

TEST(Ledger, RefusesAnotherSizeAndTooManyReferences) {
  LedgerEntry entry;
  for (size_t i = 0; i < kMaxReferencesPerBlock; ++i) must(entry.apply(store(i + 1), kFirst));
  const LedgerEntry before = entry;
  EXPECT_TRUE(fails_with(entry.apply(store(1, 1, 99), kFirst), Errc::kInvalid));
  EXPECT_TRUE(fails_with(entry.apply(store(1, 2), kFirst), Errc::kLimit));
  EXPECT_EQ(entry, before);
  EXPECT_TRUE(entry.apply(store(1), kFirst));
}

TEST(Ledger, AHoldKeepsWhatWasLiveWhileItWasOpen) {
  const auto after_life = [](const Holds& at_store, const Holds& at_free) {
    LedgerEntry entry;
    must(entry.apply(store(5), kFirst, {}, at_store));
    must(entry.apply(free_of(store(5)), kFirst, {}, at_free));
    return entry;
  };
  const Holds open{1, 0, {1}};
  const Holds closed{1, 1, {1}};
  const Holds released{1, 1, {}};
  EXPECT_TRUE(after_life({}, open).is_held());
  EXPECT_TRUE(after_life(open, open).is_held());
  EXPECT_TRUE(after_life(open, closed).is_held());
  EXPECT_TRUE(after_life(closed, closed).empty());
  EXPECT_TRUE(after_life({}, released).empty());

  LedgerEntry entry = after_life({}, closed);
  EXPECT_EQ(must(LedgerEntry::decode(entry.encode())), entry);
  entry.adjust(AdjustmentKind::kDrop, closed);
  EXPECT_TRUE(entry.is_owed());
  LedgerEntry after_store;
  must(after_store.apply(store(5), kFirst));
  LedgerEntry revived = entry;
  revived.adjust(AdjustmentKind::kRevive, closed);
  revived.adjust(AdjustmentKind::kDrop, released);
  EXPECT_EQ(revived, after_store);
  // A later hold does not cover it.
  entry.adjust(AdjustmentKind::kDrop, {2, 2, {2}});
  EXPECT_TRUE(entry.empty());
}

TEST(Ledger, AHoldKeepsEachReferenceWhateverOthersDo) {
  LedgerEntry before;
  for (const Operation& each : {store(5), store(5), store(6)}) must(before.apply(each, kFirst));
  for (const bool is_stranger_last : {false, true}) {
    LedgerEntry entry = before;
    must(entry.apply(store(4, 2), kSecond, {}, kClosed));
    for (const Operation& each : {store(5), store(6), store(5)}) {
      must(entry.apply(free_of(each), kFirst, {}, kClosed));
    }
    if (!is_stranger_last) must(entry.apply(store(5, 2), kSecond, {}, kClosed));
    for (const Operation& each : {store(4, 2), store(5, 2)}) {
      must(entry.apply(free_of(each), kSecond, {}, kClosed));
    }
    entry.adjust(AdjustmentKind::kDrop, kClosed);
    EXPECT_TRUE(entry.is_held());
    entry.adjust(AdjustmentKind::kRevive, kClosed);
    EXPECT_EQ(entry, before);
  }
}

TEST(Ledger, AHeldReferenceOutlastsItsNextLifeAndGoesWithItsOwnHold) {
  LedgerEntry entry;
  for (const Operation& each : {store(5), store(6)}) must(entry.apply(each, kFirst));
  must(entry.apply(free_of(store(5)), kFirst, {}, kClosed));
  const LedgerEntry once_freed = entry;
  must(entry.apply(store(5), kSecond, {}, kClosed));
  must(entry.apply(free_of(store(5)), kSecond, {}, kClosed));
  EXPECT_EQ(entry, once_freed);
  EXPECT_FALSE(entry.is_held());

  must(entry.apply(free_of(store(6)), kFirst, {}, {2, 2, {1, 2}}));
  entry.adjust(AdjustmentKind::kDrop, {2, 2, {2}});
  EXPECT_EQ(entry.held_references(),
            (std::vector<Reference>{{InodeNumber{6}, FilegroupId{1}, 1, kFirst, 0, 2}}));
  EXPECT_TRUE(entry.is_kept_by(2));
  EXPECT_FALSE(entry.is_kept_by(3));
}

TEST(Ledger, HeldReferencesCountTowardsTheLimit) {
  LedgerEntry entry;
  must(entry.apply(store(1), kFirst));
  EXPECT_EQ(entry.encode().size(), 31U);
  const Holds open{1, 0, {1}};
  for (size_t i = 1; i < kMaxReferencesPerBlock; ++i) {
    must(entry.apply(store(i + 1, 2), kSecond, {}, open));
    must(entry.apply(free_of(store(i + 1, 2)), kSecond, {}, open));
  }
  EXPECT_TRUE(fails_with(entry.apply(store(1, 2), kSecond, {}, open), Errc::kLimit));
  must(entry.apply(free_of(store(1)), kFirst, {}, open));
  EXPECT_EQ(entry.held_references().size(), kMaxReferencesPerBlock);
  must(entry.apply(store(1), kFirst, {}, open));
  EXPECT_EQ(must(LedgerEntry::decode(entry.encode())), entry);
}

TEST(Ledger, AWrittenOffBlockIsOwedAgainOnceItIsStored) {
  LedgerEntry entry;
  must(entry.apply(store(5), kFirst));
  entry.adjust(AdjustmentKind::kWriteOff, {});
  EXPECT_FALSE(entry.is_owed());
  must(entry.apply(store(5), kFirst));
  EXPECT_TRUE(entry.is_owed());
}

TEST(Ledger, HasOneEncoding) {
  LedgerEntry forward;
  LedgerEntry backward;
  for (const uint64_t inode : {1, 2}) must(forward.apply(store(inode), kFirst));
  for (const uint64_t inode : {2, 1}) must(backward.apply(store(inode), kFirst));
  ByteWriter writer;
  forward.write_to(writer);
  const std::string bytes = writer.take();
  EXPECT_EQ(must(decode(bytes)), backward);

  for (size_t size = 0; size < bytes.size(); ++size) EXPECT_FALSE(decode(bytes.substr(0, size)));
  const std::string swapped = bytes.substr(0, 7) + bytes.substr(31) + bytes.substr(7, 24);
  EXPECT_TRUE(fails_with(decode(swapped), Errc::kCorrupt));

  must(forward.apply(free_of(store(2)), kFirst, {}, kClosed));
  const std::string held = forward.encode();
  EXPECT_EQ(must(decode(held)), forward);
  const std::string no_death = held.substr(0, held.size() - 4) + std::string(4, '\0');
  const std::string none_held = held.substr(0, 31) + std::string(2, '\0');
  const std::string none_at_all = bytes.substr(0, 5) + std::string(2, '\0');
  const std::string unknown_flag = bytes.substr(0, 4) + '\4' + bytes.substr(5);
  for (const std::string& row : {no_death, none_held, none_at_all, unknown_flag}) {
    EXPECT_TRUE(fails_with(decode(row), Errc::kCorrupt));
  }
}

}  // namespace
}  // namespace safius
