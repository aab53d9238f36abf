#pragma once

#include "common/os/clock.h"
#include "common/os/disk.h"
#include "common/os/network.h"
#include "common/os/random.h"

namespace safius {

// Everything that protocol code may ask of the outside world. Tests wrap or replace the parts.
struct Env {
  Disk& disk;
  Network& network;
  Clock& clock;
  Random& random;
};

inline Env system_env() {
  return {system_disk(), system_network(), system_clock(), system_random()};
}

}  // namespace safius
