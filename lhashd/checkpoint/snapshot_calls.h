#pragma once

#include <span>

#include "lhashd/routes.h"

namespace safius::lhashd {

// The calls of snapshot.proto but VIEW, which is SnapshotView's.
std::span<const Route> snapshot_routes();

}  // namespace safius::lhashd
