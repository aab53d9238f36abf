#pragma once

#include "tests/sim/site.h"

// What the honest fileservers and the administrator do.
namespace safius::sim {

// One run of a fileserver, whose applications work until the site winds down. Once it is calm, that
// same run must be able to commit and to sign off; then the machine retires.
void run_fileserver(Site& site, Person person);

enum class Chore : uint8_t {
  kPrune,
  kCheckpoint,
  kCompaction,
  kSnapshot,
  kSnapshotDeletion,
  kRotation,
  kAudit,
  kRevocation,  // takes bob's access away for a while
};
Status do_chore(Site& site, Chore chore);
// Does chores until the site winds down.
void administer(Site& site);
Status set_access_of_bob(Site& site, Access access);

}  // namespace safius::sim
