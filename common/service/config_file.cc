#include "common/service/config_file.h"

#include "common/limits.h"
#include "common/os/disk.h"

namespace safius {
namespace {

// Empty if `text` includes nothing.
Result<std::string> included_path(const std::string& path, std::string_view text) {
  std::string included;
  Options options;
  options.path("include", &included, "");
  options.skip_unknown_settings();
  TRY(options.parse_file(path, text));
  return included;
}

}  // namespace

Status read_config_file(Options& options, const std::string& path) {
  ASSIGN(const std::string text, read_file(system_disk(), path, kMiB));
  ASSIGN(const std::string included, included_path(path, text));
  // A file that cannot be read is reported from its `include` line, which gives the line's number.
  Status readable;
  if (!included.empty()) {
    if (const Result<std::string> base = read_file(system_disk(), included, kMiB); base) {
      TRY(options.parse_file(included, *base));
    } else {
      readable = fail(Errc::kInvalid, "{}; correct the path, or make it with 'safius-admin init'",
                      base.error().message);
    }
  }
  options.custom(
      "include", [readable](std::string_view) { return readable; }, "read this file first");
  return options.parse_file(path, text);
}

}  // namespace safius
