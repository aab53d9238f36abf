#pragma once

#include <string>

#include "common/os/clock.h"
#include "tools/transfer/copy.h"

namespace safius::tools {

// One line on standard error that is redrawn as a copy goes on, and erased at the end. Shows
// nothing unless that is a terminal. Not thread-safe.
class ProgressLine {
 public:
  explicit ProgressLine(std::string label);
  ~ProgressLine();
  ProgressLine(const ProgressLine&) = delete;
  ProgressLine& operator=(const ProgressLine&) = delete;

  void show(const CopyTotals& so_far);
  // For work whose total is not known.
  void show_count(uint64_t count, std::string_view things);

 private:
  void draw(const std::string& line);

  std::string label_;
  bool on_terminal_;
  Instant start_ = system_clock().now();
  Instant next_draw_ = start_;
  size_t drawn_columns_ = 0;
};

}  // namespace safius::tools
