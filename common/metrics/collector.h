#pragma once

#include <memory>

namespace prometheus {
class Collectable;
}

namespace safius::metrics {

// Starts measuring, and returns all that metrics.h gathers. The result is never destroyed.
std::shared_ptr<prometheus::Collectable> start_collecting();

}  // namespace safius::metrics
