#include "common/os/tree_removal.h"

#include "common/os/path.h"

namespace safius {

Status remove_tree(Disk& disk, const std::string& directory) {
  if (!disk.exists(directory)) return {};
  ASSIGN(const auto names, disk.list(directory));
  for (const std::string& name : names) {
    const std::string path = fmt::format("{}/{}", directory, name);
    if (!disk.remove(path)) TRY(remove_tree(disk, path));
  }
  TRY(disk.remove(directory));
  return disk.sync_directory(parent_directory(directory));
}

}  // namespace safius
