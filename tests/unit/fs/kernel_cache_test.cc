#include "fs/kernel_cache.h"

#include "tests/unit/fs/two_fileservers.h"

namespace safius::fs {
namespace {

using namespace safius::testing;
using namespace std::chrono_literals;
using Messages = std::vector<std::string>;

class StillClock : public Clock {
 public:
  Instant now() override { return now_; }
  WallTime wall_time() override { return {}; }
  void wait_until(std::condition_variable&, std::unique_lock<std::mutex>&, Instant at) override {
    now_ = at;
  }
  void sleep_for(Duration duration) override { now_ += duration; }

 private:
  Instant now_{1h};
};

class KernelCacheTest : public TwoFileservers, public KernelNotifier {
 protected:
  KernelCacheTest() { cache_.keep(root_); }

  void drop_attributes(InodeNumber) override { sent_.emplace_back("attributes"); }
  void store_byte(InodeNumber, uint64_t offset, uint8_t byte) override {
    sent_.push_back(fmt::format("{:c} at {}", byte, offset));
  }
  void drop_pages(InodeNumber, uint64_t, uint64_t) override { sent_.emplace_back("pages"); }

  Pin pin() { return must(manager_->pin(file_, LockMode::kExclusive)); }
  Sighting look_up() { return cache_.see_linked(*pin(), root_, 1); }
  Duration wait_of_recall(InodeNumber inode, LockMode keep = LockMode::kNone) {
    return cache_.on_recall(inode, keep) - clock_.now();
  }
  void write_elsewhere(std::string_view text) {
    forge(file_, [&](Update& update, Inode& it) { must(it.write(update, 0, bytes_of(text))); });
  }

  const InodeNumber file_ = make(root_, "file");
  StillClock clock_;
  KernelCache cache_{&*manager_, clock_, *this};
  Messages sent_;
};

TEST_F(KernelCacheTest, AttributesAreWithdrawnOnceTheirReplyHasSettled) {
  EXPECT_EQ(cache_.promise_attributes(look_up()), 1s);
  clock_.sleep_for(10ms);
  EXPECT_EQ(wait_of_recall(file_, LockMode::kShared), 0s);
  EXPECT_EQ(wait_of_recall(file_), 40ms);
  EXPECT_EQ(sent_, Messages{});
  clock_.sleep_for(40ms);
  EXPECT_EQ(wait_of_recall(file_), 0s);
  EXPECT_EQ(sent_, Messages{"attributes"});
}

TEST_F(KernelCacheTest, EntriesAreWaitedOutWhereverTheKernelMovesThem) {
  look_up();
  EXPECT_EQ(cache_.promise_entry(root_, cache_.see_entries()), 250ms);
  cache_.entries_moved(root_, file_);
  EXPECT_EQ(wait_of_recall(root_), 300ms);
  EXPECT_EQ(wait_of_recall(file_), 300ms);
  clock_.sleep_for(300ms);
  EXPECT_EQ(wait_of_recall(root_), 0s);
  EXPECT_EQ(sent_, Messages{});
}

TEST_F(KernelCacheTest, AReplyThatARecallOvertookPromisesNothing) {
  const Sighting sighting = look_up();
  EXPECT_EQ(wait_of_recall(file_), 0s);
  EXPECT_EQ(cache_.promise_attributes(sighting), 0s);
}

TEST_F(KernelCacheTest, ContentionIsInheritedAndPasses) {
  EXPECT_EQ(wait_of_recall(root_), 0s);
  EXPECT_EQ(cache_.promise_entry(root_, cache_.see_entries()), 0s);
  EXPECT_EQ(cache_.promise_attributes(look_up()), 0s);
  clock_.sleep_for(10s);
  EXPECT_EQ(cache_.promise_attributes(look_up()), 1s);
}

TEST_F(KernelCacheTest, OnlyAnotherFileserversWritesMakePagesStale) {
  look_up();
  {
    const Pin pinned = pin();
    cache_.pages_wanted(*pinned);
    const uint64_t before = pinned->stamp();
    Update update = must(manager_->begin_update({&pinned}, UpdateKind::kGrow, 4));
    must(pinned->write(update, 0, bytes_of("ours")));
    EXPECT_TRUE(cache_.pages_changed(*pinned, before));
  }
  EXPECT_FALSE(look_up().has_stale_pages);

  write_elsewhere("same");
  const Sighting stale = look_up();
  EXPECT_TRUE(stale.has_stale_pages && !stale.drops_pages);
  EXPECT_EQ(cache_.promise_attributes(stale), 0s);
  EXPECT_TRUE(must(cache_.drop_stale_pages(pin(), stale, 1)));
  EXPECT_TRUE(must(cache_.drop_stale_pages(pin(), stale, 2)));
  EXPECT_EQ(sent_, (Messages{"pages", "e at 3", "pages"}));
  EXPECT_FALSE(look_up().has_stale_pages);
}

TEST_F(KernelCacheTest, AByteIsStoredOnlyIfTheKernelsSizeMayBeTooSmall) {
  const auto messages_after = [&](std::string_view text) {
    write_elsewhere(text);
    const Sighting stale = look_up();
    must(cache_.drop_stale_pages(pin(), stale, 1));
    return std::exchange(sent_, {});
  };
  write_elsewhere("one");
  look_up();
  cache_.pages_wanted(*pin());
  EXPECT_EQ(messages_after("two"), (Messages{"pages", "pages"}));
  EXPECT_EQ(messages_after("three"), (Messages{"pages", "e at 4", "pages"}));
  EXPECT_EQ(messages_after("seven"), (Messages{"pages", "pages"}));
  must(manager_->resize(pin(), 1));
  cache_.end_reached(*pin());
  EXPECT_EQ(messages_after("six"), (Messages{"pages", "x at 2", "pages"}));
}

TEST_F(KernelCacheTest, AnInvalidationDoesNotOvertakeAnotherThreadsNewMode) {
  look_up();
  cache_.pages_wanted(*pin());
  write_elsewhere("secret");
  forge(file_, [](Update& update, Inode& it) { it.edit_attributes(update).mode = S_IFREG; });
  const Sighting sighting = look_up();
  EXPECT_TRUE(sighting.must_be_applied);
  const Instant start = clock_.now();
  must(cache_.drop_stale_pages(pin(), sighting, 1));
  EXPECT_EQ(clock_.now(), start);
  write_elsewhere("SECRET");
  const Sighting later = look_up();
  must(cache_.drop_stale_pages(pin(), later, 2));
  EXPECT_EQ(clock_.now(), start + 50ms);
}

TEST_F(KernelCacheTest, NothingIsPromisedOfAnInodeThatHasAStandIn) {
  EXPECT_EQ(cache_.promise_attributes(look_up()), 1s);
  cache_.add_stand_in(file_);
  cache_.withdraw_promises(file_);
  EXPECT_EQ(sent_, Messages{"attributes"});
  clock_.sleep_for(1min);
  EXPECT_EQ(cache_.promise_attributes(look_up()), 0s);
  cache_.forget_stand_in(file_);
  EXPECT_EQ(cache_.promise_attributes(look_up()), 1s);
}

TEST_F(KernelCacheTest, ALossEndsOnlyTheFilesThatWereOpenOnThatInode) {
  look_up();
  cache_.pages_wanted(*pin());
  const uint64_t before = cache_.next_open_number();
  cache_.on_loss(file_);
  EXPECT_TRUE(fails_with(cache_.check_open_number(file_, before), Errc::kFenced));
  EXPECT_TRUE(cache_.check_open_number(root_, before));
  EXPECT_TRUE(cache_.check_open_number(file_, cache_.next_open_number()));
  EXPECT_TRUE(look_up().has_stale_pages);
}

TEST_F(KernelCacheTest, AnOrphanIsReapedWithItsLastReference) {
  look_up();
  look_up();
  must(here_.unlink({root_, "file"}, user_));
  cache_.orphaned(file_, [this] { manager_->reap(file_); });
  cache_.forget(file_, 1);
  must(manager_->settle());
  EXPECT_TRUE(pin()->is_orphan());
  cache_.forget(file_, 1);
  must(manager_->settle());
  EXPECT_TRUE(fails_with(manager_->pin(file_, LockMode::kShared), Errc::kStale));
}

}  // namespace
}  // namespace safius::fs
