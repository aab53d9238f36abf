#pragma once

#include <string>

#include "nbd_volmgr/profile.h"
#include "tests/sim/world/scheduler.h"

namespace safius::sim {

enum class Traitor : uint8_t {
  kNone,
  kDamagingStore,    // alters, cuts and deletes its packs
  kRewindingStore,   // goes back to an earlier state, and carries on from there
  kGarblingStore,    // alters its answers, and gives old ones again
  kRogueFileserver,  // has the key of a user who may only read
};

// What a seed decides before its run. Each kind of fault is left out of about half the runs, so
// that the common ones do not hide the others.
struct Plan {
  static Plan draw();
  std::string describe() const;

  bool has_hostile_store() const {
    return traitor != Traitor::kNone && traitor != Traitor::kRogueFileserver;
  }
  bool destroys_data() const {
    return traitor == Traitor::kDamagingStore || traitor == Traitor::kRewindingStore;
  }
  // Then no call has an excuse to fail, other than a full store.
  bool is_gentle() const {
    return !(crashes || power_cuts || pauses || partitions || bad_messages || bad_disks ||
             full_disks || lost_disks || revocations) &&
           traitor == Traitor::kNone;
  }

  Duration length = std::chrono::seconds(2);  // of the faults
  size_t fileservers = 2;
  size_t files = 3;
  Duration longest_pause_for_thought = std::chrono::milliseconds(200);
  Settings settings;
  Duration lease = std::chrono::seconds(2);
  Duration prune_interval{};
  Duration checkpoint_interval{};
  uint64_t capacity_bytes = 0;
  uint64_t pack_bytes = 64 * kKiB;
  size_t database_buffer_bytes = 64 * kKiB;
  Jitter jitter{.switch_one_in = 50};

  Duration longest_lull = std::chrono::seconds(1);  // between two faults
  bool crashes = false;
  bool power_cuts = false;
  bool pauses = false;
  bool partitions = false;
  bool bad_messages = false;
  bool bad_disks = false;
  bool full_disks = false;
  bool lost_disks = false;  // a fileserver's, or storaged's index
  bool revocations = false;
  Traitor traitor = Traitor::kNone;
};

}  // namespace safius::sim
