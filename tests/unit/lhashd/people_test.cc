#include "common/statements/delegation.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

using namespace std::chrono_literals;

Identity fresh_key() { return Identity::generate(system_random()); }

class People : public Mounts {
 protected:
  Status handshake(const Identity& key) {
    const Peer server{"lhashd", site.server->endpoints(), site.config.identity.public_key()};
    TRY(connect_secure(system_env(), {site.config.site, key}, server, kNever));
    return {};
  }

  std::string claim(const Identity& key, const Identity& sponsor) const {
    return std::string(KeyClaim::make(site.config.site, key, sponsor.public_key()).bytes());
  }

  // For user 2.
  Identity trust(const Identity& user, const Identity& host, Duration lifetime) {
    Identity delegate = fresh_key();
    const uint64_t expires = site.clock.wall_time().seconds + lifetime / 1s;
    const Delegation delegation{UserId{2}, user.public_key(), host.public_key(),
                                delegate.public_key(), expires};
    people::TrustCall call;
    call.set_delegation(
        std::string(Signed::sign(delegation.encode(site.config.site), user).bytes()));
    call.set_key_claim(claim(delegate, user));
    must(connected(user).call(people::TRUST, call));
    return delegate;
  }

  Status stage(const Identity& caller, const Identity& key, people::Role role) {
    people::AddKeyCall call;
    call.set_role(role);
    call.set_key_claim(claim(key, caller));
    TRY(connected(caller).call(people::ADD_KEY, call));
    return {};
  }

  void wrap_main_to(const Identity& caller, const Identity& key) {
    people::AddWrapsCall call;
    call.set_recipient_key(key.public_key().str());
    people::AddWrapsCall::Entry& entry = *call.add_entries();
    entry.set_filegroup(raw(filegroup));
    entry.set_key_epoch(main_now().key_epoch());
    entry.set_wrapped_key("added");
    must(connected(caller).call(people::ADD_WRAPS, call));
  }

  Status promote(const Identity& caller, const Identity& key) {
    people::PromoteKeyCall call;
    call.set_key(key.public_key().str());
    TRY(connected(caller).call(people::PROMOTE_KEY, call));
    return {};
  }

  Status start_epoch(const Identity& caller, uint32_t epoch,
                     const std::vector<Identity>& recipients) {
    people::StartEpochCall call;
    call.set_filegroup(raw(filegroup));
    call.set_key_epoch(epoch);
    call.set_key_commitment(Digest{}.str());
    call.set_earlier_key(fmt::format("key {}", epoch - 1));
    people::WrapList list;
    for (const Identity& recipient : recipients) {
      people::Wrap& wrap = *list.add_wraps();
      wrap.set_recipient_key(recipient.public_key().str());
      wrap.set_wrapped_key(fmt::format("wrap {}", epoch));
    }
    TRY(connected(caller).call(people::START_EPOCH, call, list.SerializeAsString()));
    return {};
  }

  void end_epoch() {
    people::EndEpochCall call;
    call.set_filegroup(raw(filegroup));
    must(a.call(people::END_EPOCH, call));
  }

  lhash::Filegroup main_now() { return must(connected(site.admin).get_filegroup("main")); }

  people::ListIncidentsReply incidents(const Identity& viewer) {
    return must(
        connected(viewer).call<people::ListIncidentsReply>(people::LIST_INCIDENTS, lhash::Empty()));
  }

  ::testing::AssertionResult last_incident_is(std::string_view user, std::string_view words) {
    const auto all = incidents(site.admin);
    if (all.incidents_size() == 0) return ::testing::AssertionFailure() << "there is none";
    const auto& last = all.incidents(0);
    return ::testing::AssertionResult(last.user() == user &&
                                      last.what().find(words) != std::string::npos)
           << last.user() << ": " << last.what();
  }

  static void await_disconnection(Client& client) {
    eventually([&] { return client.is_disconnected(); });
  }

  // So that barriers have less to wait for.
  static void retire(const std::vector<Client*>& clients) {
    for (Client* client : clients) must(client->retire());
  }
};

TEST_F(People, AnInviteWorksOnceAndInTime) {
  const Identity replaced = invite(people::USER, "ann");
  const Identity invitation = invite(people::USER, "ann");
  const Identity late = invite(people::USER, "bob");
  const Identity ann = fresh_key();
  EXPECT_TRUE(fails_with(handshake(replaced), Errc::kDenied, "replaced"));
  EXPECT_TRUE(fails_with(join(invitation, site.admin), Errc::kExists, "in use"));
  EXPECT_EQ(must(join(invitation, ann)).user(), 2U);
  EXPECT_EQ(must(join(invitation, ann)).user(), 2U);
  EXPECT_TRUE(fails_with(join(invitation, fresh_key()), Errc::kExists, "been used"));
  site.clock.jump(25h);
  EXPECT_TRUE(fails_with(join(late, fresh_key()), Errc::kStale, "expired"));
}

TEST_F(People, AWrappingKeyThatWouldBlockRotationsIsRefused) {
  const Identity invitation = invite(people::USER, "ann");
  const Identity ann = fresh_key();
  ByteWriter body = start_layout(Kind::kKeyClaim, site.config.site);
  body.put(ann.public_key()).put(WrappingKey{}).put(invitation.public_key());
  people::JoinCall call;
  call.set_key_claim(std::string(Signed::sign(body.take(), ann).bytes()));
  EXPECT_TRUE(
      fails_with(connected(invitation).call(people::JOIN, call), Errc::kInvalid, "not a usable"));
}

TEST_F(People, EachKeyKeepsToItsRole) {
  const Identity ann = add_user("ann", Access::kWrite);
  const Identity host = enrol(people::HOST, "web");
  const Identity delegate = trust(ann, host, 24h);
  const Identity recovery = fresh_key();
  must(stage(ann, recovery, people::RECOVERY_KEY));
  EXPECT_TRUE(fails_with(handshake(recovery), Errc::kDenied, "staged"));
  EXPECT_TRUE(fails_with(promote(ann, recovery), Errc::kStale));
  wrap_main_to(ann, recovery);
  must(promote(ann, recovery));
  EXPECT_EQ(must(connected(recovery).get_filegroup("main")).wrapped_key(), "added");

  const auto refuses = [&](const Identity& key, const std::vector<uint16_t>& methods) {
    for (const uint16_t method : methods) {
      EXPECT_TRUE(
          fails_with(connected(key).call(method, lhash::Empty()), Errc::kDenied, "this call"))
          << method;
    }
  };
  refuses(invite(people::USER, "bob"), {lhash::ATTACH, people::LIST_PARTIES});
  refuses(host, {lhash::ATTACH, lhash::GET_FILEGROUP, people::LIST_PARTIES});
  refuses(recovery, {lhash::ATTACH, people::TRUST, people::START_EPOCH});
  refuses(delegate, {people::INVITE, people::TRUST, people::ADD_KEY, people::SET_MEMBER});
  EXPECT_TRUE(last_incident_is("ann", "SET_MEMBER"));
  EXPECT_EQ(incidents(ann).incidents(0).host(), "web");
  EXPECT_TRUE(fails_with(stage(recovery, fresh_key(), people::RECOVERY_KEY), Errc::kDenied));
  EXPECT_TRUE(fails_with(connected(ann).call(people::SET_MEMBER, member_call("ann", Access::kOwn)),
                         Errc::kDenied));
  EXPECT_TRUE(last_incident_is("ann", "grant itself"));

  retire({&a, &b, &c});
  const Identity next = fresh_key();
  must(stage(recovery, next, people::OWN_KEY));
  wrap_main_to(recovery, next);
  must(promote(recovery, next));
  EXPECT_TRUE(fails_with(handshake(ann), Errc::kDenied, "replaced"));
  EXPECT_TRUE(fails_with(stage(next, ann, people::OWN_KEY), Errc::kExists));
  EXPECT_TRUE(main_now().has_epoch_ended());
}

TEST_F(People, WrapsMustBeForExactlyTheCurrentRecipients) {
  retire({&b, &c});
  const Identity ann = add_user("ann", Access::kNone);
  const auto early = member_call("ann", Access::kRead);
  const Identity delegate = trust(ann, enrol(people::HOST, "web"), 24h);
  EXPECT_TRUE(fails_with(a.call(people::SET_MEMBER, early), Errc::kStale));
  auto creation = a.filegroup_call("extra");
  creation.add_other_recipient_keys(ann.public_key().str());
  creation.add_other_wrapped_keys("wrap");
  EXPECT_TRUE(fails_with(a.create_filegroup(creation), Errc::kStale));
  const auto of_epoch_1 = member_call("ann", Access::kRead);
  EXPECT_TRUE(fails_with(start_epoch(site.admin, 2, {site.admin}), Errc::kStale));
  end_epoch();
  must(start_epoch(site.admin, 2, {site.admin}));
  EXPECT_TRUE(fails_with(a.call(people::SET_MEMBER, of_epoch_1), Errc::kStale));
  must(a.call(people::SET_MEMBER, member_call("ann", Access::kRead)));

  end_epoch();
  const std::vector<Identity> all{site.admin, ann, delegate};
  EXPECT_TRUE(fails_with(start_epoch(site.admin, 3, {site.admin, ann}), Errc::kStale));
  EXPECT_TRUE(fails_with(start_epoch(site.admin, 3, {site.admin, ann, fresh_key()}), Errc::kStale));
  EXPECT_TRUE(fails_with(start_epoch(ann, 3, all), Errc::kDenied));
  must(start_epoch(site.admin, 3, all));
  must(start_epoch(site.admin, 3, all));

  site.restart();
  const auto earlier_keys = [&](uint32_t known, uint32_t below) {
    lhash::GetFilegroupCall call;
    call.set_id(raw(filegroup));
    call.set_known_epoch(known);
    call.set_below_epoch(below);
    const auto found = must(connected(delegate).call<lhash::Filegroup>(lhash::GET_FILEGROUP, call));
    EXPECT_EQ(found.wrapped_key(), "wrap 3");
    return std::vector(found.earlier_keys().begin(), found.earlier_keys().end());
  };
  using Keys = std::vector<std::string>;
  EXPECT_EQ(earlier_keys(0, 0), (Keys{"key 2", "key 1"}));
  EXPECT_EQ(earlier_keys(1, 0), Keys{"key 2"});
  EXPECT_EQ(earlier_keys(0, 2), Keys{"key 1"});
}

TEST_F(People, ARemovalWaitsForEveryMountAndTakesTheLocks) {
  retire({&c});
  Client ann = started(add_user("ann", Access::kWrite), "ann");
  ann.lock(top, kExclusive);
  must(ann.lock_range(range(top, 1, kExclusive)));
  const Operation store{OperationKind::kStore, {Address{}, 1, top, filegroup}};
  const Receipt in_time = site.chain.append(ann.request({store}));

  must(b.get_filegroup("main"));
  const uint32_t removal = a.send(people::SET_MEMBER, member_call("ann", Access::kNone));
  await_disconnection(ann);
  await_disconnection(b);
  must(ann.attach(AttachCall::RESUME));
  EXPECT_EQ(a.try_lock(top, kExclusive), LockReply::GRANTED);
  EXPECT_FALSE(must(a.lock_range(range(top, 2, kExclusive))).has_conflict());
  EXPECT_EQ(ann.reclaim({{top}}).lost_inodes_size(), 1);
  EXPECT_FALSE(a.is_answered(removal));
  outlive({&a, &ann});
  must(a.await(removal));
  EXPECT_EQ(site.chain.rule_changes().size(), a.status().rules_incarnation());
  EXPECT_TRUE(main_now().has_epoch_ended());

  must(ann.deposit({in_time}));
  EXPECT_TRUE(fails_with(ann.deposit({site.chain.append(ann.request({store}))}), Errc::kDenied));
  EXPECT_TRUE(last_incident_is("ann", "storaged's grant"));
  EXPECT_TRUE(fails_with(ann.commit({ann.change(top)}), Errc::kDenied));

  ann.hang_up();
  const uint32_t repeat = a.send(people::SET_MEMBER, member_call("ann", Access::kNone));
  EXPECT_FALSE(a.is_answered(repeat));
  ann.resume();
  must(a.await(repeat));
}

TEST_F(People, ARevokedHostKeepsItsLocksOnlyUntilItsLeaseEnds) {
  retire({&b, &c});
  const Identity ann = add_user("ann", Access::kWrite);
  Client web = started(trust(ann, enrol(people::HOST, "web"), 24h), "web");
  web.lock(top, kExclusive);
  Client owner = connected(ann);
  people::RevokeCall call;
  call.set_host("web");
  const uint32_t revocation = owner.send(people::REVOKE, call);
  await_disconnection(a);
  a.resume();
  EXPECT_TRUE(web.is_disconnected());
  EXPECT_TRUE(fails_with(handshake(web.identity), Errc::kDenied, "revoked"));
  EXPECT_TRUE(last_incident_is("ann", "revoked"));
  EXPECT_EQ(a.try_lock(top, kShared), LockReply::CONTENDED);
  EXPECT_FALSE(owner.is_answered(revocation));
  outlive({&a});
  must(owner.await(revocation));
  EXPECT_EQ(a.try_lock(top, kShared), LockReply::GRANTED);

  Client heir(site, ann, "gc");
  heir.nonce = web.nonce;
  EXPECT_TRUE(fails_with(heir.attach(AttachCall::RESUME), Errc::kDenied));
  EXPECT_EQ(must(heir.attach(AttachCall::RECOVER)).mount(), raw(web.mount));
}

TEST_F(People, NoLeaseOutlastsADelegation) {
  const Identity ann = add_user("ann", Access::kWrite);
  Client web(site, trust(ann, enrol(people::HOST, "web"), kLease), "web");
  EXPECT_LE(must(web.attach(AttachCall::START)).lease_ms(), kLease / 2 / 1ms);
  site.clock.pass(kLease * 3 / 8);
  must(web.renew());
  site.clock.pass(kLease / 4);
  EXPECT_TRUE(fails_with(web.renew(), Errc::kUnavailable));
  EXPECT_FALSE(main_now().has_epoch_ended());
  site.clock.pass(kLease / 2);
  EXPECT_TRUE(fails_with(handshake(web.identity), Errc::kDenied, "expired"));
  eventually([&] { return main_now().has_epoch_ended(); });
}

TEST_F(People, ADelegationThatExpiredWhileLhashdWasDownEndsBeforeItServes) {
  const Identity ann = add_user("ann", Access::kWrite);
  trust(ann, enrol(people::HOST, "web"), 2h);
  site.stop();
  site.clock.skip(3h);
  site.start();
  EXPECT_TRUE(main_now().has_epoch_ended());
  must(start_epoch(ann, 2, {site.admin, ann}));
}

TEST_F(People, ARemovedUsersSharesPassOnOrNeedForce) {
  Client ann = started(add_user("ann", Access::kNone), "ann");
  add_user("bob", Access::kNone);
  const Identity cy = add_user("cy", Access::kNone);
  const uint32_t team = ann.make_filegroup("team").id();
  ann.make_filegroup("diary");
  for (auto call : {member_call("bob", Access::kRead), member_call("cy", Access::kWrite)}) {
    call.set_filegroup(team);
    must(ann.call(people::SET_MEMBER, call));
  }
  retire({&ann});
  people::RemovePartyCall call;
  call.set_name("ann");
  EXPECT_TRUE(fails_with(connected(cy).call(people::REMOVE_PARTY, call), Errc::kDenied));
  EXPECT_TRUE(fails_with(a.call(people::REMOVE_PARTY, call), Errc::kBusy, "of 'diary',"));
  call.set_force(true);
  must(a.call(people::REMOVE_PARTY, call));
  must(a.call(people::REMOVE_PARTY, call));
  EXPECT_TRUE(ann.is_disconnected());
  EXPECT_TRUE(fails_with(handshake(ann.identity), Errc::kDenied, "removed"));
  const auto passed = must(connected(cy).get_filegroup("team"));
  EXPECT_EQ(passed.owner_name(), "cy");
  EXPECT_EQ(passed.access(), raw(Access::kOwn));
  EXPECT_TRUE(passed.has_epoch_ended());
  a.make_filegroup("diary");
  EXPECT_EQ(started(add_user("ann", Access::kNone), "again").user, UserId{5});
}

TEST_F(People, InodesMoveOnlyIntoAShareThatAwaitsThem) {
  add_user("ann", Access::kNone);
  const InodeNumber other = a.create(filegroup);
  auto creation = a.filegroup_call("part");
  creation.set_source(raw(filegroup));
  creation.set_top_inode(raw(top));
  EXPECT_TRUE(fails_with(a.create_filegroup(creation), Errc::kExists));
  creation.set_top_inode(raw(file));
  const FilegroupId part{must(a.create_filegroup(creation)).id()};
  EXPECT_EQ(must(b.create_filegroup(creation)).source(), raw(filegroup));
  const auto move = [&](InodeNumber inode) {
    InodeChange change = a.change(inode);
    change.filegroup = part;
    return a.draft({change});
  };
  a.lock(top, kExclusive);
  EXPECT_TRUE(fails_with(a.commit(move(top)), Errc::kDenied));
  auto membership = member_call("ann", Access::kRead);
  membership.set_filegroup(raw(part));
  EXPECT_TRUE(fails_with(a.call(people::SET_MEMBER, membership), Errc::kBusy));
  lhash::FinishMoveCall finish;
  finish.set_filegroup(raw(part));
  EXPECT_TRUE(fails_with(a.call(lhash::FINISH_MOVE, finish), Errc::kInvalid));

  site.stop_storaged();
  const Draft draft = move(file);
  const uint32_t commit = a.send(lhash::COMMIT, lhash::Empty(), a.payload(draft));
  eventually([&] { return b.lock(file, kNone).idata().filegroup() == raw(part); });
  EXPECT_FALSE(a.is_answered(commit));
  site.start_storaged();
  must(a.await(commit));
  a.note_applied(draft);
  const auto rule = must(RuleChange::verify(site.config.site, site.config.identity.public_key(),
                                            site.chain.rule_changes().back().subject));
  ASSERT_EQ(rule.moves.size(), 1U);
  EXPECT_EQ(rule.moves[0].inode, file);

  must(a.call(lhash::FINISH_MOVE, finish));
  EXPECT_TRUE(fails_with(a.commit(move(other)), Errc::kFenced));
  must(a.call(people::SET_MEMBER, membership));
  site.restart();
  EXPECT_EQ(must(connected(site.admin).get_filegroup("part")).source(), 0U);
}

TEST_F(People, HoldsAreForVolumesAndAdvisoryWriteLocksForWriters) {
  EXPECT_EQ(b.lock(top, kShared, {.hold = true}).outcome(), LockReply::DENIED);
  EXPECT_TRUE(last_incident_is("admin", "not a volume's"));
  EXPECT_EQ(a.resume({{file, kExclusive, true}}), Inodes{file});
  Client ann = started(add_user("ann", Access::kRead), "ann");
  must(ann.lock_range(range(file, 1, kShared)));
  EXPECT_TRUE(fails_with(ann.lock_range(range(file, 1, kExclusive)), Errc::kDenied));
}

TEST_F(People, SittingOnALockEndsInALapseButNotWhileStoragedIsAway) {
  const uint32_t waiting = b.ask({file}, kExclusive);
  lhash::LockCall again;  // a new ticket must not start the time afresh
  again.add_inodes(raw(file));
  again.set_mode(raw(kExclusive));
  const auto sit = [&] {
    must(b.renew());
    if (!a.renew()) return false;
    if (!a.call<LockReply>(lhash::LOCK, again)) return false;
    site.clock.pass(kLease / 4);
    return true;
  };
  site.stop_storaged();
  for (int quarter = 0; quarter < 24; ++quarter) ASSERT_TRUE(sit());
  EXPECT_EQ(a.resume({{file}}), Inodes{});
  site.start_storaged();
  int quarters = 0;
  eventually([&] {
    ++quarters;
    return !sit();
  });
  EXPECT_GE(quarters, 12);
  EXPECT_TRUE(last_incident_is("admin", "recall-timeout"));
  outlive({&b});
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  EXPECT_EQ(a.resume({{file}}), Inodes{file});
}

TEST_F(People, ABarrierSparesMountsThatHaveNotUsedTheFilegroup) {
  Client ann = started(add_user("ann", Access::kNone), "ann");
  const uint32_t bait = ann.make_filegroup("bait").id();
  const auto set_admin = [&](Access access) {
    auto call = member_call("admin", access);
    call.set_filegroup(bait);
    must(ann.call(people::SET_MEMBER, call));
  };
  people::EndEpochCall end;
  end.set_filegroup(bait);
  EXPECT_TRUE(fails_with(b.get_filegroup("bait"), Errc::kDenied));
  for (const Access access :
       {Access::kNone, Access::kRead, Access::kWrite, Access::kNone, Access::kRead}) {
    set_admin(access);
    must(ann.call(people::END_EPOCH, end));
  }
  for (Client* mount : {&a, &b, &c}) EXPECT_FALSE(mount->is_disconnected());

  must(b.get_filegroup("bait"));
  const uint32_t ending = ann.send(people::END_EPOCH, end);
  await_disconnection(b);
  must(b.attach(AttachCall::RESUME));
  must(ann.await(ending));
  must(ann.call(people::END_EPOCH, end));
  EXPECT_FALSE(b.is_disconnected());
}

TEST_F(People, ARemovalTakesTheLocksOfAMountThatHasYetToReclaim) {
  Client ann = started(add_user("ann", Access::kWrite), "ann");
  ann.lock(top, kExclusive);
  must(ann.attach(AttachCall::RESUME));
  must(a.call(people::SET_MEMBER, member_call("ann", Access::kNone)));
  EXPECT_EQ(a.try_lock(top, kExclusive), LockReply::GRANTED);
  EXPECT_EQ(ann.reclaim({{top}}).lost_inodes_size(), 1);
}

TEST_F(People, AKeyHasFewConnectionsAndNoneOnceItEnds) {
  const Identity invitation = invite(people::USER, "ann");
  std::vector<Client> lines;
  for (int i = 0; i < 8; ++i) {
    lines.push_back(connected(invitation));
    must(lines.back().call<people::WhoAmIReply>(people::WHO_AM_I, lhash::Empty()));
  }
  EXPECT_TRUE(fails_with(handshake(invitation), Errc::kUnavailable, "limit of 8"));
  lines.pop_back();
  eventually([&] { return handshake(invitation).has_value(); });
  invite(people::USER, "ann");
  for (Client& line : lines) EXPECT_TRUE(line.is_disconnected());

  Client bob = connected(add_user("bob", Access::kNone));
  const Identity next = fresh_key();
  must(stage(bob.identity, next, people::OWN_KEY));
  people::PromoteKeyCall call;
  call.set_key(next.public_key().str());
  must(bob.call(people::PROMOTE_KEY, call));
  await_disconnection(bob);
}

TEST_F(People, AMountThatWaitsBehindASitterIsNotCutOff) {
  Client sitter = started(add_user("ann", Access::kRead), "sitter");
  a.release(file);
  sitter.lock(file, kShared);
  b.lock(top, kShared);
  const uint32_t honest = b.ask({file}, kExclusive);
  b.status();
  c.ask({top}, kExclusive);
  eventually([&] {
    (void)sitter.renew();
    must(b.renew());
    must(c.renew());
    site.clock.pass(kLease / 4);
    return b.is_answered(honest);
  });
  EXPECT_EQ(b.answer(honest).outcome(), LockReply::GRANTED);
  EXPECT_TRUE(last_incident_is("ann", "recall-timeout"));
  EXPECT_EQ(incidents(site.admin).incidents_size(), 1);
}

TEST_F(People, TwoMountsCannotExcuseEachOtherForEver) {
  a.release(file);
  a.lock(top, kShared);
  b.lock(file, kShared);
  c.ask({top}, kExclusive);
  // `a` and `b` hand `file` back and forth, so that `a` is queued whenever time passes.
  lhash::LockCall call;  // ask() would throw if `a` were cut off meanwhile
  call.add_inodes(raw(file));
  call.set_mode(raw(kExclusive));
  uint32_t queued = a.ask({file}, kExclusive);
  int quarters = 0;
  eventually([&] {
    must(b.renew());
    must(c.renew());
    if (!a.renew()) return true;
    b.release(file);
    const auto granted = a.await<LockReply>(queued);
    if (!granted) return true;
    lhash::ReleaseNotice notice;
    auto& entry = *notice.add_entries();
    entry.set_inode(raw(file));
    entry.set_ticket(granted->entries(0).ticket());
    a.send_frame(FrameKind::kNotice, lhash::RELEASE, notice.SerializeAsString());
    if (a.is_disconnected()) return true;
    b.lock(file, kShared);
    queued = a.send(lhash::LOCK, call);
    if (a.is_disconnected()) return true;
    site.clock.pass(kLease / 4);
    ++quarters;
    return false;
  });
  EXPECT_GE(quarters, 48);
  EXPECT_TRUE(last_incident_is("admin", "waited for other locks"));
}

TEST_F(People, AMoveEndsTheAdvisoryLocksOfThoseLeftOutside) {
  Client ann = started(add_user("ann", Access::kWrite), "ann");
  must(ann.lock_range(range(file, 1, kExclusive)));
  must(b.lock_range(range(file, 2, kExclusive, 100, 199)));
  auto creation = a.filegroup_call("part");
  creation.set_source(raw(filegroup));
  creation.set_top_inode(raw(file));
  InodeChange change = a.change(file);
  change.filegroup = FilegroupId{must(a.create_filegroup(creation)).id()};
  must(a.commit({change}));
  EXPECT_FALSE(must(a.lock_range(range(file, 3, kExclusive))).has_conflict());
  EXPECT_TRUE(must(a.lock_range(range(file, 3, kExclusive, 100, 199))).has_conflict());
}

TEST_F(People, OnlyTheOwnerSeesItsWrapsAndMendsBoxes) {
  const Identity ann = add_user("ann", Access::kWrite);
  end_epoch();
  must(start_epoch(ann, 2, {site.admin, ann}));
  people::MendEpochsCall mend;
  mend.set_filegroup(raw(filegroup));
  people::MendEpochsCall::Box& box = *mend.add_boxes();
  box.set_earlier_key("mended");
  box.set_key_epoch(3);
  EXPECT_TRUE(fails_with(a.call(people::MEND_EPOCHS, mend), Errc::kInvalid));
  box.set_key_epoch(2);
  EXPECT_TRUE(fails_with(connected(ann).call(people::MEND_EPOCHS, mend), Errc::kDenied));
  must(a.call(people::MEND_EPOCHS, mend));

  people::ListEpochsCall call;
  call.set_filegroup(raw(filegroup));
  const auto list = [&](const Identity& key) {
    return connected(key).call<people::ListEpochsReply>(people::LIST_EPOCHS, call);
  };
  EXPECT_EQ(must(list(site.admin)).epochs(1).owner_wrap(), "wrap 2");
  EXPECT_EQ(must(list(ann)).epochs(1).owner_wrap(), "");
  EXPECT_EQ(must(list(ann)).epochs(1).earlier_key(), "mended");
  EXPECT_TRUE(fails_with(list(add_user("bob", Access::kNone)), Errc::kDenied));
}

TEST_F(People, IncidentsAreCountedBoundedAndDurable) {
  Client ann = started(add_user("ann", Access::kNone), "ann");
  const Identity bob = add_user("bob", Access::kNone);
  for (int i = 0; i < 3; ++i) EXPECT_EQ(ann.try_lock(file, kExclusive), LockReply::DENIED);
  Inodes rename_locks;
  for (uint32_t id = 2; id <= 1000; ++id) rename_locks.push_back(rename_lock_of(FilegroupId{id}));
  ann.answer(ann.ask(rename_locks, kShared));
  EXPECT_TRUE(site.logged("of ann: asked for a lock in filegroup 1 without write access"));
  EXPECT_EQ(incidents(bob).incidents_size(), 0);

  site.restart();
  const auto first = incidents(ann.identity);
  ASSERT_TRUE(first.more());
  people::ListIncidentsCall call;
  call.set_before_number(first.incidents().rbegin()->number());
  const auto rest =
      must(connected(site.admin).call<people::ListIncidentsReply>(people::LIST_INCIDENTS, call));
  ASSERT_EQ(rest.incidents_size(), 1);
  EXPECT_EQ(rest.incidents(0).number(), 1U);
  EXPECT_EQ(rest.incidents(0).repeats(), 2U);
}

}  // namespace
}  // namespace safius::lhashd
