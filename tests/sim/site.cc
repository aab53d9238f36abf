#include "tests/sim/site.h"

#include "common/log.h"
#include "common/statements/delegation.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "lhashd/server.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/people/key_sharing.h"
#include "storaged/server.h"
#include "tests/sim/contents.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/network.h"
#include "tests/sim/world/replacements.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

const Endpoint kStoragedSocket{.location = "storaged"};
const Endpoint kLhashdSocket{.location = "lhashd"};
const std::map<Person, std::string> kNames = {
    {Person::kAdmin, "admin"}, {Person::kBob, "bob"}, {Person::kMallory, "mallory"}};

Identity draw_identity() {
  SymmetricKey seed;
  dice.fill(seed.span());
  return Identity(seed);
}

template <typename Server>
void serve(Machine& machine, const Result<std::unique_ptr<Server>>& server) {
  if (!server) return trace("cannot start: {}", server.error().message);
  trace("serves");
  machine.await_stop();
}

void watch_log(Site& site) {
  log::to_callback([&site, &plan = site.plan](log::Level, std::string_view line) {
    trace("log: {}", line);
    // Deleting goes on even if the store has lost or altered a tree's node.
    if (line.ends_with("cannot be freed") && plan.has_hostile_store()) site.may_leak = true;
    const bool blames_store = line.find("storaged") != std::string_view::npos;
    if (line.find("rolled back") != std::string_view::npos &&
        !(blames_store && plan.has_hostile_store())) {
      broken("accountable", "a false alarm: {}", line);
    }
  });
}

}  // namespace

Env own_env() { return current_process().machine->env(); }

Status order(LhashLine& line, uint16_t method, const Message& call) {
  lhash::Empty reply;
  return line.call(method, call, reply);
}

Status order(LhashLine& line, uint16_t method) { return order(line, method, lhash::Empty()); }

Site::Site(const Plan& its_plan)
    : plan(its_plan),
      id_(desk.env().random.make<SiteId>()),
      storaged_key_(draw_identity()),
      lhashd_key_(draw_identity()) {
  for (const auto& [person, name] : kNames) people_.emplace(person, draw_identity());
  for (size_t i = 1; i <= plan.fileservers; ++i) fileservers.emplace_back(fmt::format("fs{}", i));
  largest_database_buffer_bytes = plan.database_buffer_bytes;
  network.longest_silence = 3 * plan.lease;
  watch_log(*this);
  lhashd.run([&] {
    const Identity& admin = people_.at(Person::kAdmin);
    works("init", lhashd::initialise(own_env(), {id_, lhashd_key_, "/state"}, admin.public_key(),
                                     admin.wrapping_key()));
  });
  storaged.start([this] { serve_storage(); });
  lhashd.start([this] { serve_locks(); });
  desk.run([this] { populate(); });
}

void Site::serve_storage() {
  serve(storaged, storaged::Server::start(own_env(), {.site = id_,
                                                      .identity = storaged_key_,
                                                      .lhashd_key = lhashd_key_.public_key(),
                                                      .data_dir = std::string(kStoreDirectory),
                                                      .listen = {kStoragedSocket},
                                                      .capacity_bytes = plan.capacity_bytes,
                                                      .pack_bytes = plan.pack_bytes,
                                                      .hold_time = 4 * plan.lease}));
}

void Site::serve_locks() {
  serve(lhashd,
        lhashd::Server::start(own_env(), {.site = id_,
                                          .identity = lhashd_key_,
                                          .state_dir = "/state",
                                          .listen = {kLhashdSocket},
                                          .storaged = {kStoragedSocket},
                                          .storaged_key = storaged_key_.public_key(),
                                          .lease = plan.lease,
                                          .prune_interval = plan.prune_interval,
                                          .checkpoint_interval = plan.checkpoint_interval}));
}

Profile Site::profile_of(Person person) const {
  return {.directory = "/" + kNames.at(person),
          .credentials = {id_, people_.at(person)},
          .storaged = {"storaged", {kStoragedSocket}, storaged_key_.public_key()},
          .lhashd = {"lhashd", {kLhashdSocket}, lhashd_key_.public_key()},
          .settings = plan.settings};
}

PublicKeys Site::public_keys() const {
  PublicKeys keys{{id_, storaged_key_.public_key(), lhashd_key_.public_key()}};
  for (const auto& [person, name] : kNames) {
    keys.users[UserId{raw(person)}] = {name, {people_.at(person).public_key()}};
  }
  return keys;
}

Result<std::unique_ptr<LhashLine>> Site::call_lhashd(Person person) const {
  const Profile profile = profile_of(person);
  return connect_to_lhashd(own_env(), profile.credentials, profile.lhashd);
}

Result<std::unique_ptr<RpcClient>> Site::call_storaged(Person person) const {
  const Profile profile = profile_of(person);
  const Env env = own_env();
  ASSIGN(auto stream, connect_secure(env, profile.credentials, profile.storaged,
                                     env.clock.now() + kConnectTimeout));
  return std::make_unique<RpcClient>(env, std::move(stream), kMaxStoragePayloadBytes,
                                     RpcClient::Handlers{});
}

std::vector<Machine*> Site::machines() {
  std::vector<Machine*> all = {&storaged, &lhashd};
  for (Machine& fileserver : fileservers) all.push_back(&fileserver);
  return all;
}

void Site::judge(std::string_view call, const Error& error) const {
  trace("{} fails: {}", call, error.message);
  tally("calls: failed");
  const bool is_full = error.code == Errc::kNoSpace && plan.capacity_bytes != 0;
  if (plan.is_gentle() && !is_full && error.code != Errc::kInterrupted) {
    broken("progress", "with no fault, {} failed: {}", call, error.message);
  }
}

void Site::enrol(Person person, const std::string& name) {
  const Identity invite = draw_identity();
  people::InviteCall inviting;
  inviting.set_name(name);
  inviting.set_invite_key(invite.public_key().str());
  inviting.set_lifetime_seconds(3600);
  works("invite", order(*works("connect", call_lhashd()), people::INVITE, inviting));

  people::JoinCall joining;
  joining.set_key_claim(
      std::string(KeyClaim::make(id_, people_.at(person), invite.public_key()).bytes()));
  const auto line =
      works("connect", connect_to_lhashd(own_env(), {id_, invite}, profile_of(person).lhashd));
  works("join", order(*line, people::JOIN, joining));
}

Filegroup Site::make_filegroup(VolumeManager& manager, RunId run, const std::string& name,
                               FilegroupKind kind) {
  const Tick began = model.tick();
  const auto shape_top = [&](Update& update, Inode& top) {
    stamp(top, update, model.change(run, began, top.number(), 0, {}));
  };
  const uint32_t record_bytes = dice.among({kChunkBytes, kVolumeRecordBytes});
  const Codec codec = dice.one_in(4) ? Codec::kZstd : Codec::kNone;
  Filegroup made =
      works(name, manager.create_filegroup(name, kind, record_bytes, 0, shape_top, codec));
  model.end_update(run, began);
  model.end_flush(run, model.begin_flush(run), Model::Flushed::kAll);
  return made;
}

void Site::populate() {
  while (!call_storaged()) sleep_for(std::chrono::milliseconds(100));
  while (!call_lhashd()) sleep_for(std::chrono::milliseconds(100));
  const bool has_mallory = plan.traitor == Traitor::kRogueFileserver;
  enrol(Person::kBob, "bob");
  if (has_mallory) enrol(Person::kMallory, "mallory");

  const Profile admin = profile_of(Person::kAdmin);
  const auto manager = works("start", VolumeManager::start(own_env(), admin, "set-up"));
  const RunId run = model.begin_run();
  share = make_filegroup(*manager, run, "main", FilegroupKind::kShare);
  volume = make_filegroup(*manager, run, "disk", FilegroupKind::kVolume);
  works("close", manager->close());

  const auto line = works("connect", call_lhashd());
  const KeySharing sharing{*line, admin.credentials, own_env().random};
  works("share", sharing.set_member(share.id, "bob", Access::kWrite));
  works("share", sharing.set_member(volume.id, "bob", Access::kWrite));
  if (has_mallory) works("share", sharing.set_member(share.id, "mallory", Access::kRead));
}

}  // namespace safius::sim
