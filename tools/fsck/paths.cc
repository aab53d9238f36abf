#include "tools/fsck/paths.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <charconv>
#include <filesystem>

#include "common/text.h"
#include "fs/fuse/control.h"

namespace safius::fsck {
namespace {

constexpr size_t kMostPathParts = 1024;

// The first entry of a directory that `is_wanted`.
Result<std::optional<std::pair<std::string, fs::Link>>> search_directory(
    Examiner& examiner, InodeNumber directory,
    const std::function<bool(std::string_view, fs::Link)>& is_wanted) {
  std::optional<std::pair<std::string, fs::Link>> found;
  const auto searched = examiner.read(directory, [&](const Version& version) -> Status {
    if (!version.is_directory()) return {};
    TRY(examiner.salvage(version, [&](std::string_view name, fs::Link link) {
      if (!found && is_wanted(name, link)) found.emplace(name, link);
    }));
    return {};
  });
  TRY(searched);
  return found;
}

Result<InodeNumber> follow_name(Examiner& examiner, InodeNumber directory, std::string_view name) {
  ASSIGN(const auto entry,
         search_directory(examiner, directory,
                          [&](std::string_view each, fs::Link) { return each == name; }));
  if (entry) return entry->second.inode;
  return fail(Errc::kNotFound, "inode {} has no entry {} that this user can read", raw(directory),
              quote(name));
}

// Also has the mount commit, since nobody else can see its changes before that.
std::optional<InodeNumber> mounted_directory(const std::string& path, const SiteId& site) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_DIRECTORY);
  if (descriptor < 0) return std::nullopt;
  std::string answer(2 * SiteId::kSize, '\0');
  struct stat status {};
  const bool is_ours = fgetxattr(descriptor, fs::kSiteXattr, answer.data(), answer.size()) > 0 &&
                       answer == site.hex() && fstat(descriptor, &status) == 0;
  if (is_ours) (void)fsync(descriptor);
  close(descriptor);
  return is_ours ? std::optional(InodeNumber{status.st_ino}) : std::nullopt;
}

// The mount refuses to look up a damaged inode, so the last step is taken here.
Result<InodeNumber> locate_in_mount(Examiner& examiner, const std::filesystem::path& path) {
  const SiteId& site = examiner.fileserver.profile.credentials.site;
  const std::string name = path.filename();
  const auto parent = mounted_directory(path.has_parent_path() ? path.parent_path() : ".", site);
  if (parent && !name.empty() && name != "." && name != "..") {
    return follow_name(examiner, *parent, name);
  }
  if (const auto itself = mounted_directory(path, site)) return *itself;
  return fail(Errc::kNotFound,
              "{} is not in a mount of this site; give such a path, SHARE:/PATH, VOLUME: or the "
              "inode's number",
              quote(path.string()));
}

Result<InodeNumber> number_of(Examiner& examiner, const std::string& operand) {
  const bool is_hex = operand.starts_with("0x");
  const char* const end = operand.data() + operand.size();
  uint64_t number = 0;
  const auto parsed =
      std::from_chars(operand.data() + (is_hex ? 2 : 0), end, number, is_hex ? 16 : 10);
  if (parsed.ec == std::errc() && parsed.ptr == end) return InodeNumber{number};

  for (const auto& [id, filegroup] : examiner.filegroups) {
    if (!operand.starts_with(filegroup.name + ":")) continue;
    InodeNumber reached = filegroup.top;
    for (const auto name :
         split(std::string_view(operand).substr(filegroup.name.size() + 1), '/')) {
      if (name.empty()) continue;
      ASSIGN(reached, follow_name(examiner, reached, name));
    }
    return reached;
  }
  return locate_in_mount(examiner, operand);
}

}  // namespace

Result<std::string> Paths::of_directory(InodeNumber directory) {
  std::vector<std::pair<InodeNumber, std::string>> below;
  std::set<InodeNumber> seen;
  InodeNumber at = directory;
  while (!examiner_.is_top(at) && !directories_.contains(at)) {
    if (!seen.insert(at).second || below.size() == kMostPathParts) break;
    InodeNumber parent{};
    TRY(examiner_.read(at, [&](const Version& version) -> Status {
      parent = version.inode.attributes.parent;
      return {};
    }));
    ASSIGN(const auto entry,
           search_directory(examiner_, parent,
                            [&](std::string_view, fs::Link link) { return link.inode == at; }));
    if (!entry) break;
    below.emplace_back(std::exchange(at, parent), printable(entry->first));
  }
  const std::string unnamed = examiner_.is_top(at) ? "" : fmt::format("(inode {})", raw(at));
  std::string path = directories_.try_emplace(at, unnamed).first->second;
  for (auto step = below.rbegin(); step != below.rend(); ++step) {
    directories_[step->first] = path.append("/").append(step->second);
  }
  return path;
}

Result<std::string> Paths::of_entry(InodeNumber directory, std::string_view name) {
  ASSIGN(const std::string path, of_directory(directory));
  return path + "/" + printable(name);
}

Result<std::map<InodeNumber, std::string>> Paths::of_inodes(
    const std::set<InodeNumber>& inodes,
    const std::function<bool(const InodeRow&)>& may_be_directory) {
  std::map<InodeNumber, std::string> paths;
  for (const InodeNumber inode : inodes) {
    if (examiner_.is_top(inode)) paths[inode] = "/";
  }
  if (paths.size() == inodes.size()) return paths;

  std::map<InodeNumber, std::pair<InodeNumber, std::string>> entries;
  const auto is_wanted = [&](const InodeRow& row) {
    return paths.size() + entries.size() < inodes.size() && may_be_directory(row);
  };
  const auto search = [&](const Version& version) -> Status {
    if (!version.is_directory()) return {};
    TRY(examiner_.salvage(version, [&](std::string_view name, fs::Link link) {
      if (!inodes.contains(link.inode) || paths.contains(link.inode)) return;
      entries.try_emplace(link.inode, version.row.number, name);
    }));
    return {};
  };
  TRY(examiner_.read_all({}, is_wanted, search, {}));
  for (const auto& [inode, entry] : entries) {
    ASSIGN(paths[inode], of_entry(entry.first, entry.second));
  }
  return paths;
}

std::string describe_place(std::string_view filegroup, std::string_view path, InodeNumber inode) {
  if (!path.empty()) return fmt::format("{}:{}", filegroup, path);
  return fmt::format("inode {}{}{}", raw(inode), filegroup.empty() ? "" : " of ", filegroup);
}

Result<InodeRow> locate(Examiner& examiner, const std::string& operand) {
  ASSIGN(const InodeNumber number, number_of(examiner, operand));
  ASSIGN(const InodeRow row, examiner.tables.inode(number));
  if (row.has_idata()) return row;
  if (row.state == InodeRow::State::kHidden) {
    return fail(Errc::kDenied, "this user may not read inode {}; ask the owner of its share",
                raw(number));
  }
  return fail(Errc::kNotFound, "there is no inode {}", raw(number));
}

}  // namespace safius::fsck
