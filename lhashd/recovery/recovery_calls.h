#pragma once

#include <span>

#include "lhashd/routes.h"

namespace safius::lhashd {

// The calls of recovery.proto.
std::span<const Route> recovery_routes();

}  // namespace safius::lhashd
