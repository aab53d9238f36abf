#include "storaged/server.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

using Names = std::vector<std::string>;

class Filegroups : public Mounts {
 protected:
  // As storaged would have them, once it has every change.
  Access granted_access(uint32_t id) {
    eventually([this] {
      const auto status = c.status();
      return status.storaged_rules_incarnation() == status.rules_incarnation();
    });
    Rules rules(site.config.site);
    for (const Receipt& link : site.chain.rule_changes()) {
      const PublicKey& signer = site.config.identity.public_key();
      must(rules.apply(must(RuleChange::verify(site.config.site, signer, link.subject))));
    }
    EXPECT_EQ(rules.user_of(site.admin.public_key(), 0), kAdministrator);
    return rules.access(FilegroupId{id}, kAdministrator);
  }

  static lhash::ListFilegroupsReply page(Client& client, const std::string& after) {
    lhash::ListFilegroupsCall call;
    call.set_kind(lhash::VOLUME);
    call.set_after_name(after);
    return must(
        client.await<lhash::ListFilegroupsReply>(client.send(lhash::LIST_FILEGROUPS, call)));
  }

  static Names volumes(Client& client, const std::string& after = "") {
    const auto reply = page(client, after);
    Names names;
    for (const auto& entry : reply.filegroups()) {
      EXPECT_EQ(entry.wrapped_key() + entry.key_commitment(), "");
      names.push_back(entry.name());
    }
    return names;
  }
};

TEST_F(Filegroups, ANewOneIsOwnedByItsMakerAndFoundOnceItsTopIsLive) {
  const auto call = a.filegroup_call("disk", lhash::VOLUME);
  const auto made = must(a.create_filegroup(call));
  EXPECT_EQ(site.chain.rule_changes().size(), 3U);
  EXPECT_EQ(granted_access(made.id()), Access::kOwn);
  EXPECT_EQ(made.owner(), raw(kAdministrator));
  EXPECT_EQ(made.access(), raw(Access::kOwn));
  EXPECT_EQ(made.key_epoch(), 1U);
  EXPECT_TRUE(fails_with(b.get_filegroup("disk"), Errc::kNotFound));
  EXPECT_EQ(volumes(b), Names{});
  EXPECT_EQ(must(b.get_filegroup("", made.id())).name(), "disk");
  EXPECT_TRUE(fails_with(b.create_filegroup(b.filegroup_call("disk")), Errc::kExists));

  must(a.commit({a.creation(InodeNumber{call.top_inode()}, FilegroupId{made.id()})}));
  b.hang_up();
  const auto found = must(b.get_filegroup("disk"));
  EXPECT_EQ(found.kind(), lhash::VOLUME);
  EXPECT_EQ(found.wrapped_key(), call.wrapped_key());
  EXPECT_EQ(found.key_commitment(), call.key_commitment());
  EXPECT_EQ(found.holder(), "admin (host-a)");
  EXPECT_TRUE(found.held_exclusively());
  EXPECT_EQ(must(b.get_filegroup("main")).holder(), "");
}

TEST_F(Filegroups, SentAgainTheCallGivesTheSameOne) {
  const auto call = a.filegroup_call("share");
  const auto made = must(a.create_filegroup(call));
  site.restart();
  a.resume();
  EXPECT_EQ(must(a.create_filegroup(call)).SerializeAsString(), made.SerializeAsString());
  must(a.commit({a.creation(InodeNumber{call.top_inode()}, FilegroupId{made.id()})}));
  EXPECT_EQ(must(a.create_filegroup(call)).id(), made.id());
  EXPECT_EQ(a.status().rules_incarnation(), 3U);
}

TEST_F(Filegroups, BadCallsAreRefused) {
  const auto refusal = [this](const std::function<void(lhash::CreateFilegroupCall&)>& alter) {
    auto call = a.filegroup_call("good");
    alter(call);
    return a.create_filegroup(call);
  };
  EXPECT_TRUE(fails_with(refusal([](auto& call) { call.set_name("a/b"); }), Errc::kInvalid));
  EXPECT_TRUE(fails_with(refusal([](auto& call) { call.clear_wrapped_key(); }), Errc::kInvalid));
  EXPECT_TRUE(fails_with(refusal([](auto& call) { call.clear_key_commitment(); }), Errc::kInvalid));
  EXPECT_TRUE(fails_with(refusal([](auto& call) { call.set_kind(lhash::FilegroupKind(5)); }),
                         Errc::kUnsupported));
  EXPECT_TRUE(
      fails_with(refusal([&](auto& call) { call.set_top_inode(raw(file)); }), Errc::kInvalid));
  EXPECT_TRUE(fails_with(refusal([&](auto& call) { call.set_top_inode(raw(b.next_inode())); }),
                         Errc::kDenied));
  EXPECT_EQ(a.status().rules_incarnation(), 2U);
}

TEST_F(Filegroups, OtherUsersMakeAndSeeTheirOwnButNotMain) {
  a.make_filegroup("admins", lhash::VOLUME);
  Client other = started(add_user("olga", Access::kNone), "other");
  EXPECT_TRUE(fails_with(other.create_filegroup(other.filegroup_call("main")), Errc::kDenied));
  EXPECT_EQ(other.make_filegroup("olgas", lhash::VOLUME).owner(), 2U);
  EXPECT_EQ(volumes(other), Names{"olgas"});
  a.resume();
  EXPECT_EQ(volumes(a), Names{"admins"});
  EXPECT_TRUE(fails_with(a.get_filegroup("olgas"), Errc::kDenied));
}

TEST_F(Filegroups, AreListedByNameInPages) {
  for (const char* name : {"b", "a-1", "a", "ab"}) a.make_filegroup(name, lhash::VOLUME);
  EXPECT_EQ(volumes(b), (Names{"a", "a-1", "ab", "b"}));
  EXPECT_EQ(volumes(b, "a"), (Names{"a-1", "ab", "b"}));
  for (int i = 0; i < 253; ++i) a.make_filegroup(fmt::format("v{:03}", i), lhash::VOLUME);
  EXPECT_TRUE(page(b, "").more());
  EXPECT_FALSE(page(b, "a").more());
  EXPECT_EQ(volumes(b, volumes(b).back()), Names{"v252"});
}

TEST_F(Filegroups, RemovingTheTopFreesTheNameAndRetiringEndsTheRule) {
  const auto old = a.make_filegroup("disk", lhash::VOLUME);
  const InodeNumber inode{old.top_inode()};
  a.release(inode);
  b.lock(inode, kExclusive);
  must(b.commit({b.change(inode, InodeState::kOrphan)}));
  EXPECT_TRUE(fails_with(a.get_filegroup("disk"), Errc::kNotFound));
  EXPECT_TRUE(fails_with(b.commit({b.change(inode)}), Errc::kInvalid, "come back"));
  const auto successor = a.make_filegroup("disk", lhash::VOLUME);
  must(b.commit({b.change(inode, InodeState::kDeleted)}));
  must(a.retire());
  EXPECT_EQ(granted_access(old.id()), Access::kOwn);
  must(b.retire());
  EXPECT_EQ(granted_access(old.id()), Access::kNone);
  EXPECT_TRUE(fails_with(c.get_filegroup("", old.id()), Errc::kNotFound));
  EXPECT_EQ(must(c.get_filegroup("disk")).id(), successor.id());
  EXPECT_EQ(volumes(c), Names{"disk"});
}

TEST_F(Filegroups, OneThatNeverGotItsTopGoesWithItsMount) {
  const auto made = must(b.create_filegroup(b.filegroup_call("half")));
  must(b.retire());
  EXPECT_EQ(granted_access(made.id()), Access::kNone);
  EXPECT_GT(c.make_filegroup("half").id(), made.id());
}

TEST_F(Filegroups, TheAnswerWaitsForStoraged) {
  site.stop_storaged();
  const auto call = a.filegroup_call("late");
  a.send(lhash::CREATE_FILEGROUP, call);
  eventually([this] { return site.logged("must wait"); });
  site.restart();
  a.resume({{file}});
  const uint32_t creating = a.send(lhash::CREATE_FILEGROUP, call);
  must(a.commit({a.change(file)}));
  EXPECT_FALSE(a.is_answered(creating));
  EXPECT_EQ(a.status().storaged_rules_incarnation(), 2U);
  site.start_storaged();
  EXPECT_EQ(must(a.await<lhash::Filegroup>(creating)).name(), "late");
  EXPECT_EQ(a.status().grants(), site.chain.links().size());
}

TEST_F(Filegroups, NothingIsSentToARolledBackOrForkedStore) {
  const auto links = site.chain.links();
  site.chain.replace({links.begin(), links.end() - 1});
  const auto call = a.filegroup_call("late");
  EXPECT_TRUE(fails_with(a.create_filegroup(call), Errc::kRolledBack, "storaged"));
  EXPECT_TRUE(site.logged("rolled back"));
  b.draft({b.creation(b.next_inode(), filegroup)});
  EXPECT_TRUE(fails_with(a.create_filegroup(call), Errc::kRolledBack, "contradicts"));
  EXPECT_EQ(site.chain.rule_changes().size(), 2U);
  site.chain.replace(links);
  must(a.create_filegroup(call));
}

TEST(RuleChanges, AreGrantedByTheRealStoraged) {
  Site site;
  site.stop();
  site.stop_storaged();
  site.config.state_dir += "-real";
  must(initialise(site.env(), site.config, site.admin.public_key(), site.admin.wrapping_key()));
  site.start();
  const auto store = must(storaged::Server::start(
      system_env(), {site.config.site, site.storaged, site.config.identity.public_key(),
                     site.directory / "data", site.config.storaged}));
  Client client(site, site.admin, "host");
  must(client.attach(AttachCall::START));
  must(client.create_filegroup(client.filegroup_call("main")));
  must(client.retire());
  eventually([&] { return client.status().storaged_rules_incarnation() == 3; });
  EXPECT_EQ(client.status().grants(), 3U);
}

}  // namespace
}  // namespace safius::lhashd
