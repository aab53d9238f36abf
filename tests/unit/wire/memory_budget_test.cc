#include "common/wire/memory_budget.h"

#include <gtest/gtest.h>

#include <deque>
#include <vector>

namespace safius {
namespace {

// Time passes only while somebody waits, and `meanwhile` runs then.
class WaitingClock final : public Clock {
 public:
  Instant now() override { return now_; }
  WallTime wall_time() override { return {}; }
  void sleep_for(Duration duration) override { now_ += duration; }
  void wait_until(std::condition_variable& /*condition*/, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    now_ = deadline;
    lock.unlock();
    meanwhile();
    lock.lock();
  }

  std::function<void()> meanwhile = [] {};

 private:
  Instant now_{};
};

class MemoryBudgetTest : public testing::Test {
 protected:
  struct Client {
    explicit Client(uint32_t user) : account{UserId{user}, [] {}} {}

    MemoryBudget::Account account;
    std::vector<MemoryBudget::Claim> claims;
  };

  Client& connect(uint32_t user) { return clients.emplace_back(user); }

  bool take(Client& client, size_t bytes, Duration patience = {}) {
    const Instant deadline = clock.now() + patience;
    auto claim = budget.take(client.account, bytes, [&] { return clock.now() >= deadline; });
    if (claim) client.claims.push_back(std::move(*claim));
    return claim.has_value();
  }

  size_t take_all_mib(Client& client) {
    while (take(client, kMiB)) continue;
    return client.claims.size();
  }

  WaitingClock clock;
  MemoryBudget budget{clock};
  std::deque<Client> clients;
};

TEST_F(MemoryBudgetTest, EachUserLeavesHalfOfWhatItFinds) {
  EXPECT_EQ(take_all_mib(connect(1)), 128U);
  EXPECT_EQ(take_all_mib(connect(1)), 0U);
  EXPECT_EQ(take_all_mib(connect(2)), 64U);
  EXPECT_EQ(take_all_mib(connect(3)), 32U);
}

TEST_F(MemoryBudgetTest, AConnectionHasItsOwnBytesInAnOverdrawnBudget) {
  Client& deaf = connect(1);
  deaf.claims.push_back(budget.charge(deaf.account, 2 * MemoryBudget::kTotalBytes));
  EXPECT_FALSE(take(deaf, 0));
  Client& other = connect(1);
  EXPECT_TRUE(take(other, MemoryBudget::kOwnBytes));
  EXPECT_FALSE(take(other, 1));
  clock.meanwhile = [&] { other.claims.clear(); };
  EXPECT_TRUE(take(other, 1, std::chrono::seconds(1)));
}

TEST_F(MemoryBudgetTest, TheHeaviestUserIsCutOffOnlyAfterThePatience) {
  Client& heavy = connect(1);
  Client& light = connect(2);
  take_all_mib(heavy);
  take_all_mib(light);
  clock.meanwhile = [&] {
    if (heavy.account.is_cut_off) heavy.claims.clear();
  };
  Client& waiting = connect(3);
  EXPECT_FALSE(take(waiting, 100 * kMiB, MemoryBudget::kPatience / 2));
  EXPECT_FALSE(heavy.account.is_cut_off);
  EXPECT_TRUE(take(waiting, 100 * kMiB, MemoryBudget::kPatience));
  EXPECT_TRUE(heavy.account.is_cut_off);
  EXPECT_FALSE(light.account.is_cut_off);
}

}  // namespace
}  // namespace safius
