#include "tools/device/helper_programs.h"

#include <unistd.h>

#include <cstdlib>
#include <filesystem>

#include "common/text.h"

namespace safius::tools {

Result<std::string> find_program(std::string_view name, std::string_view package) {
  const char* const path = std::getenv("PATH");
  const std::string directories =
      fmt::format("{}:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
                  path != nullptr ? path : "");
  for (const std::string_view directory : split(directories, ':')) {
    std::string program = fmt::format("{}/{}", directory, name);
    if (directory.starts_with('/') && access(program.c_str(), X_OK) == 0) return program;
  }
  return fail(Errc::kNotFound, "{} is missing; install the package {}", name, package);
}

std::string find_plugin() {
  std::error_code error;
  const std::filesystem::path prefix =
      std::filesystem::read_symlink("/proc/self/exe", error).parent_path().parent_path();
  for (const char* directory : {"lib", SAFIUS_PLUGIN_DIRECTORY}) {
    const std::filesystem::path plugin = prefix / directory / "nbdkit-safius-plugin.so";
    if (std::filesystem::exists(plugin, error)) return plugin;
  }
  return "safius";
}

}  // namespace safius::tools
