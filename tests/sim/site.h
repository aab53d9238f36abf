#pragma once

#include <deque>
#include <map>
#include <memory>

#include "lhashd/proof/public_keys.h"
#include "nbd_volmgr/people/lhash_line.h"
#include "nbd_volmgr/volume_manager.h"
#include "tests/sim/model.h"
#include "tests/sim/plan.h"
#include "tests/sim/world/machine.h"

namespace safius::sim {

inline constexpr std::string_view kStoreDirectory = "/store";
// The administrator and bob write the share and the volume. mallory may only read the share.
enum class Person : uint8_t { kAdmin = 1, kBob = 2, kMallory = 3 };

// Everything in one run. It is never destroyed.
class Site {
 public:
  // Starts both servers, enrols the users, and makes a share and a volume.
  explicit Site(const Plan& its_plan);

  Profile profile_of(Person person) const;
  PublicKeys public_keys() const;
  // For a process on any machine.
  Result<std::unique_ptr<LhashLine>> call_lhashd(Person person = Person::kAdmin) const;
  Result<std::unique_ptr<RpcClient>> call_storaged(Person person = Person::kAdmin) const;
  // Those that faults strike.
  std::vector<Machine*> machines();

  // An error of a call ends the run if nothing excuses it.
  void judge(std::string_view call, const Error& error) const;

  const Plan plan;
  Model model;
  Machine storaged{"storaged"};
  Machine lhashd{"lhashd"};
  Machine desk{"desk"};  // the administrator's
  std::deque<Machine> fileservers;

  Filegroup share;
  Filegroup volume;
  std::map<std::string, Tick> snapshots;  // that must exist, with when each was asked for

  bool is_winding_down = false;  // no new work is started
  bool is_calm = false;          // every fault is over
  bool may_leak = false;         // in a way that only `fsck --repair` mends

 private:
  void serve_storage();
  void serve_locks();
  void enrol(Person person, const std::string& name);
  Filegroup make_filegroup(VolumeManager& manager, RunId run, const std::string& name,
                           FilegroupKind kind);
  void populate();

  const SiteId id_;
  const Identity storaged_key_;
  const Identity lhashd_key_;
  std::map<Person, Identity> people_;
};

Env own_env();

// Calls a method whose reply is of no interest.
Status order(LhashLine& line, uint16_t method, const Message& call);
Status order(LhashLine& line, uint16_t method);

}  // namespace safius::sim
