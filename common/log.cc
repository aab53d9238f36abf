#include "common/log.h"

#include <fcntl.h>
#include <spdlog/logger.h>
#include <spdlog/sinks/rotating_file_sink.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <memory>
#include <mutex>

#include "common/limits.h"
#include "common/log_journal.h"
#include "common/text.h"

namespace safius::log {
namespace {

using Sink = std::function<void(Level, std::string_view)>;

constexpr size_t kMaxFileBytes = 16 * kMiB;
constexpr size_t kOlderFiles = 3;
constexpr const char* kLinePattern = "%Y-%m-%dT%H:%M:%S.%eZ %l: %v";

struct LevelNames {
  std::string_view name;
  spdlog::level::level_enum in_spdlog;
  int in_syslog;
};
constexpr std::array<LevelNames, 4> kLevels = {{{"debug", spdlog::level::debug, 7},
                                                {"info", spdlog::level::info, 6},
                                                {"warning", spdlog::level::warn, 4},
                                                {"error", spdlog::level::err, 3}}};

const LevelNames& names_of(Level level) { return kLevels[static_cast<size_t>(level)]; }

Sink through_spdlog(spdlog::sink_ptr output, const char* pattern) {
  auto logger = std::make_shared<spdlog::logger>("safius", std::move(output));
  logger->set_pattern(pattern, spdlog::pattern_time_type::utc);
  logger->set_level(spdlog::level::trace);
  logger->flush_on(spdlog::level::trace);
  return [logger](Level level, std::string_view line) {
    logger->log(names_of(level).in_spdlog, spdlog::string_view_t(line));
  };
}

Sink standard_error() {
  auto output = std::make_shared<spdlog::sinks::stderr_sink_st>();
  if (!stderr_is_journal()) return through_spdlog(output, kLinePattern);
  // The journal adds the time itself, and reads the priority from a prefix.
  return [bare = through_spdlog(output, "%v")](Level level, std::string_view line) {
    bare(level, fmt::format("<{}>{}", names_of(level).in_syslog, line));
  };
}

struct Destination {
  std::mutex mutex;  // held while `sink` runs, so a replaced sink is never called again
  Sink sink = standard_error();
};

// Never destroyed: threads may log while the process exits.
Destination& destination() {
  static auto* const instance = new Destination;
  return *instance;
}

std::atomic<Level> least_level = Level::kInfo;

}  // namespace

// Children inherit the variable, so it must name the very stream that we have.
bool stderr_is_journal() {
  const char* stream = std::getenv("JOURNAL_STREAM");
  struct stat status = {};
  return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
         fmt::format("{}:{}", status.st_dev, status.st_ino) == stream;
}

Result<Level> parse_level(std::string_view name) {
  for (size_t i = 0; i < kLevels.size(); ++i) {
    if (kLevels[i].name == name) return static_cast<Level>(i);
  }
  return fail(Errc::kInvalid, "{} is not a log level; use debug, info, warning or error",
              quote(name));
}

void set_level(Level least) { least_level = least; }

Status to_file(const std::string& path) {
  spdlog::file_event_handlers events;
  events.after_open = [](const std::string&, std::FILE* file) {
    fcntl(fileno(file), F_SETFD, FD_CLOEXEC);
  };
  try {
    to_callback(through_spdlog(std::make_shared<spdlog::sinks::rotating_file_sink_st>(
                                   path, kMaxFileBytes, kOlderFiles, false, events),
                               kLinePattern));
  } catch (const spdlog::spdlog_ex& problem) {
    return fail(Errc::kIo, "cannot open the log file: {}", printable(problem.what()));
  }
  return {};
}

void to_callback(std::function<void(Level, std::string_view)> sink) {
  const std::lock_guard lock(destination().mutex);
  destination().sink = sink ? std::move(sink) : standard_error();
}

void vwrite(Level level, fmt::string_view format, fmt::format_args args) {
  if (level < least_level.load(std::memory_order_relaxed)) return;
  const std::string line = printable(fmt::vformat(format, args));
  const std::lock_guard lock(destination().mutex);
  destination().sink(level, line);
}

}  // namespace safius::log
