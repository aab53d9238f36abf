#pragma once

#include <span>

#include "lhashd/routes.h"

namespace safius::lhashd {

// The calls of operators.proto.
std::span<const Route> operator_routes();

}  // namespace safius::lhashd
