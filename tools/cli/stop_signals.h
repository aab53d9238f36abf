#pragma once

#include "common/os/interrupt.h"

namespace safius::tools {

// Lets a command tidy up after SIGINT, SIGTERM or SIGHUP. The signal only sets received(). This
// thread's waits for a server end if tidying up takes too long, and the same signal again ends the
// process at once. The handlers stay for the life of the process.
class StopSignals {
 public:
  StopSignals();

  static bool received();  // thread-safe

 private:
  InterruptScope out_of_time_;
};

}  // namespace safius::tools
