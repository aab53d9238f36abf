#include "tools/cli/progress.h"

#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "common/text.h"

namespace safius::tools {
namespace {

constexpr Duration kRedrawInterval = std::chrono::milliseconds(200);
constexpr size_t kLabelColumns = 24;  // so that the line fits in 80

}  // namespace

ProgressLine::ProgressLine(std::string label)
    : label_(std::move(label)), on_terminal_(isatty(STDERR_FILENO) == 1) {}

ProgressLine::~ProgressLine() {
  if (drawn_columns_ > 0) draw("");
}

void ProgressLine::show(const CopyTotals& so_far) {
  const Instant now = system_clock().now();
  const uint64_t done = so_far.data_bytes + so_far.hole_bytes;
  if (!on_terminal_ || (now < next_draw_ && done < so_far.size)) return;
  next_draw_ = now + kRedrawInterval;
  const double seconds = std::max(std::chrono::duration<double>(now - start_).count(), 1e-3);
  const auto rate = static_cast<uint64_t>(static_cast<double>(so_far.data_bytes) / seconds);
  draw(fmt::format("{:.{}}: {:3}%  {} of {}  {}/s", label_, kLabelColumns, done * 100 / so_far.size,
                   format_size(done), format_size(so_far.size), format_size(rate)));
}

void ProgressLine::show_count(uint64_t count, std::string_view things) {
  const Instant now = system_clock().now();
  if (!on_terminal_ || now < next_draw_) return;
  next_draw_ = now + kRedrawInterval;
  draw(fmt::format("{:.{}}: {} {}", label_, kLabelColumns, count, things));
}

// Spaces erase the old line, since not every terminal knows escape sequences.
void ProgressLine::draw(const std::string& line) {
  drawn_columns_ = std::max(drawn_columns_, line.size());
  std::fputs(fmt::format("\r{:<{}}\r", line, drawn_columns_).c_str(), stderr);
}

}  // namespace safius::tools
