#pragma once

#include <span>

#include "lhashd/notary/findings.h"
#include "lhashd/routes.h"

namespace safius::court {
class Finding;
}

namespace safius::lhashd {

// The calls of court.proto.
std::span<const Route> court_routes();

void describe_finding(const Finding& finding, court::Finding& out);

}  // namespace safius::lhashd
