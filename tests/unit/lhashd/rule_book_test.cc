#include "lhashd/rule_book.h"

#include "lhashd/level_journal.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

TEST(RuleChanges, EditsPastTheLimitAreSplitAndSurviveACrashBetweenTheParts) {
  Site site;
  site.stop();
  const Credentials self{site.config.site, site.config.identity};
  const auto open = [&] {
    return must(open_level_journal(site.disk, site.config.state_dir, false, [] {}));
  };
  std::vector<RuleEdit> edits(kMaxRuleEdits, RuleEdit::remove_signer(PublicKey{}));
  edits.push_back(RuleEdit::set_access(FilegroupId{7}, UserId{7}, Access::kRead));
  bool synced = false;
  {
    const auto journal = open();
    RuleBook rules(self, site.clock, *journal);
    must(rules.load());
    site.disk.set_hook([&synced](FaultyDisk::Action action, const std::string& path) -> Status {
      if (synced && path.ends_with(".log")) return fail(Errc::kIo, "the disk has failed");
      if (action == FaultyDisk::Action::kSync && path.ends_with(".log")) synced = true;
      return {};
    });
    Batch batch;
    EXPECT_FALSE(rules.change(edits, batch));
    EXPECT_EQ(rules.incarnation(), 2U);
  }
  site.disk.set_hook([](FaultyDisk::Action, const std::string&) { return Status(); });
  const auto journal = open();
  RuleBook rules(self, site.clock, *journal);
  must(rules.load());
  EXPECT_EQ(rules.incarnation(), 3U);
  EXPECT_EQ(rules.access(FilegroupId{7}, UserId{7}), Access::kRead);
}

}  // namespace
}  // namespace safius::lhashd
