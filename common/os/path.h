#pragma once

#include <string>

namespace safius {

// The directory that holds `path`: "." for a bare name, and "/" for the root.
inline std::string parent_directory(const std::string& path) {
  const size_t name_end = path.find_last_not_of('/');
  if (name_end == std::string::npos) return path.empty() ? "." : "/";
  const size_t slash = path.rfind('/', name_end);
  if (slash == std::string::npos) return ".";
  return slash == 0 ? "/" : path.substr(0, slash);
}

}  // namespace safius
