#pragma once

#include <pthread.h>

#include "tests/sim/world/scheduler.h"

namespace safius::sim {

// pthread_cond_wait(), with a deadline in simulated time.
void wait_on_condition(pthread_cond_t* condition, pthread_mutex_t* mutex, Time deadline);

}  // namespace safius::sim
