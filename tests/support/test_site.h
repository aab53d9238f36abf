#pragma once

#include <chrono>
#include <memory>
#include <string>

#include "common/wire/channel.h"
#include "common/wire/storage.pb.h"
#include "lhashd/server.h"
#include "nbd_volmgr/volume_manager.h"
#include "storaged/server.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {

// A whole site in this process: both real servers, on Unix sockets, and the administrator's
// profile. Link safius_storaged and safius_lhashd. Fileservers must go before the site does.
class TestSite {
 public:
  struct Setup {
    Duration lease = std::chrono::seconds(15);
    uint64_t capacity_bytes = 0;
    Disk* storaged_disk = &system_disk();
    Disk* lhashd_disk = &system_disk();
  };

  TestSite() : TestSite(Setup{}) {}
  explicit TestSite(const Setup& setup) : setup_(setup) {
    must(lhashd::initialise(env_with(*setup_.lhashd_disk), lhashd_config(), admin_.public_key(),
                            admin_.wrapping_key()));
    start_storaged();
    start_lhashd();
    // storaged admits users once lhashd has told it of them.
    while (!try_store_status()) system_clock().sleep_for(std::chrono::milliseconds(2));
  }

  static Env env_with(Disk& disk) {
    return {disk, system_network(), system_clock(), system_random()};
  }

  void start_storaged() {
    storaged_ = must(storaged::Server::start(env_with(*setup_.storaged_disk),
                                             {.site = site_,
                                              .identity = storaged_key_,
                                              .lhashd_key = lhashd_key_.public_key(),
                                              .data_dir = dir_ / "data",
                                              .listen = {socket("storaged")},
                                              .capacity_bytes = setup_.capacity_bytes}));
  }
  void start_lhashd() {
    lhashd_ = must(lhashd::Server::start(env_with(*setup_.lhashd_disk), lhashd_config()));
  }
  // Puts a server of the test's between lhashd and storaged.
  void divert_lhashd(const Endpoint& storaged) {
    lhashd_.reset();
    diversion_ = storaged;
    start_lhashd();
  }
  void stop_storaged() { storaged_.reset(); }
  void stop_lhashd() { lhashd_.reset(); }

  // Profiles with different names have the same user, and logs of their own.
  Profile profile(const std::string& name = "client") const {
    return {.directory = dir_ / name,
            .credentials = {site_, admin_},
            .storaged = {"storaged", {socket("storaged")}, storaged_key_.public_key()},
            .lhashd = {"lhashd", {socket("lhashd")}, lhashd_key_.public_key()}};
  }
  std::unique_ptr<VolumeManager> start_fileserver(const std::string& name = "client") const {
    return must(VolumeManager::start(system_env(), profile(name), name));
  }

  const Identity& storaged_identity() const { return storaged_key_; }
  const Identity& lhashd_identity() const { return lhashd_key_; }
  storage::StatusReply store_status() const { return must(try_store_status()); }
  std::string operator/(const std::string& name) const { return dir_ / name; }

 private:
  Endpoint socket(const std::string& name) const { return {.location = dir_ / (name + ".sock")}; }

  lhashd::Config lhashd_config() const {
    return {.site = site_,
            .identity = lhashd_key_,
            .state_dir = dir_ / "state",
            .listen = {socket("lhashd")},
            .storaged = {diversion_.value_or(socket("storaged"))},
            .storaged_key = storaged_key_.public_key(),
            .lease = setup_.lease};
  }

  Result<storage::StatusReply> try_store_status() const {
    const Profile admin = profile();
    ASSIGN(auto stream, connect_secure(system_env(), admin.credentials, admin.storaged, kNever));
    Channel channel(std::move(stream), 0);
    ASSIGN(const Frame frame, channel.round_trip(storage::STATUS, storage::StatusCall(), kNever));
    storage::StatusReply reply;
    TRY(frame.parse(reply));
    return reply;
  }

  const Setup setup_;
  const TempDir dir_;
  const SiteId site_ = system_random().make<SiteId>();
  const Identity storaged_key_ = Identity::generate(system_random());
  const Identity lhashd_key_ = Identity::generate(system_random());
  const Identity admin_ = Identity::generate(system_random());
  std::optional<Endpoint> diversion_;
  std::unique_ptr<storaged::Server> storaged_;
  std::unique_ptr<lhashd::Server> lhashd_;
};

}  // namespace safius::testing
