#pragma once

#include <system_error>
#include <thread>
#include <utility>

#include "common/result.h"

namespace safius {

// For threads whose number depends on peers: running out of them must not end the process.
template <typename Body>
Result<std::thread> start_thread(Body body) {
  try {
    return std::thread(std::move(body));
  } catch (const std::system_error& error) {
    return fail(Errc::kUnavailable, "cannot start a thread: {}", error.what());
  }
}

}  // namespace safius
