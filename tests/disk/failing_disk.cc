// A FUSE filesystem that passes a directory through, and fails with EIO on request. The xattr
// user.failing of its root names what fails: "reads", "writes", "syncs" or nothing.
//
// As under Linux, what a failed sync covered is lost, and a later sync succeeds without it.
#include <fcntl.h>
#include <fuse.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <map>
#include <string>
#include <utility>
#include <vector>

namespace {

// One thread serves every request.
std::string failing;
std::map<ino_t, std::vector<std::pair<off_t, off_t>>> unsynced;  // offsets and lengths

std::string backing(const char* path) { return std::string(".") + path; }
int outcome(ssize_t result) { return result < 0 ? -errno : static_cast<int>(result); }
int descriptor(const fuse_file_info* file) { return static_cast<int>(file->fh); }

ino_t inode_of(const fuse_file_info* file) {
  struct stat status {};
  fstat(descriptor(file), &status);
  return status.st_ino;
}

void* configure(fuse_conn_info* /*connection*/, fuse_config* config) {
  config->direct_io = 1;
  config->entry_timeout = config->attr_timeout = 0;
  return nullptr;
}

int choose_failure(const char* /*path*/, const char* /*name*/, const char* value, size_t size,
                   int /*flags*/) {
  failing.assign(value, size);
  return 0;
}

int examine(const char* path, struct stat* status, fuse_file_info* file) {
  return outcome(file != nullptr ? fstat(descriptor(file), status)
                                 : lstat(backing(path).c_str(), status));
}

int create_file(const char* path, mode_t mode, fuse_file_info* file) {
  const int opened = open(backing(path).c_str(), file->flags, mode);
  if (opened < 0) return -errno;
  file->fh = opened;
  if ((file->flags & O_CREAT) != 0) unsynced.erase(inode_of(file));
  return 0;
}

int read_file(const char* /*path*/, char* out, size_t size, off_t offset, fuse_file_info* file) {
  return failing == "reads" ? -EIO : outcome(pread(descriptor(file), out, size, offset));
}

int write_file(const char* /*path*/, const char* bytes, size_t size, off_t offset,
               fuse_file_info* file) {
  if (failing == "writes") return -EIO;
  unsynced[inode_of(file)].emplace_back(offset, size);
  return outcome(pwrite(descriptor(file), bytes, size, offset));
}

int sync_file(const char* /*path*/, int /*data_only*/, fuse_file_info* file) {
  const auto ranges = std::exchange(unsynced[inode_of(file)], {});
  if (failing != "syncs") return 0;
  const std::string path = "/proc/self/fd/" + std::to_string(descriptor(file));
  const int writable = open(path.c_str(), O_WRONLY);
  for (const auto& [offset, length] : ranges) {
    fallocate(writable, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length);
  }
  close(writable);
  return -EIO;
}

int list_directory(const char* path, void* out, fuse_fill_dir_t fill, off_t /*offset*/,
                   fuse_file_info* /*file*/, fuse_readdir_flags /*flags*/) {
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator(backing(path), error)) {
    const std::string name = entry.path().filename();
    // libfuse keeps a removed file under such a name while it is open.
    if (!name.starts_with(".fuse_hidden")) fill(out, name.c_str(), nullptr, 0, {});
  }
  return -error.value();
}

fuse_operations operations() {
  fuse_operations all{};
  all.init = configure;
  all.setxattr = choose_failure;
  all.getattr = examine;
  all.create = create_file;
  all.read = read_file;
  all.write = write_file;
  all.fsync = sync_file;
  all.readdir = list_directory;
  all.open = [](const char* path, fuse_file_info* file) { return create_file(path, 0, file); };
  all.release = [](const char*, fuse_file_info* file) { return outcome(close(descriptor(file))); };
  all.fsyncdir = [](const char*, int, fuse_file_info*) { return failing == "syncs" ? -EIO : 0; };
  all.unlink = [](const char* path) { return outcome(unlink(backing(path).c_str())); };
  all.rmdir = [](const char* path) { return outcome(rmdir(backing(path).c_str())); };
  all.mkdir = [](const char* path, mode_t mode) {
    return outcome(mkdir(backing(path).c_str(), mode));
  };
  all.rename = [](const char* from, const char* to, unsigned flags) {
    return outcome(
        renameat2(AT_FDCWD, backing(from).c_str(), AT_FDCWD, backing(to).c_str(), flags));
  };
  all.truncate = [](const char* path, off_t size, fuse_file_info*) {
    return outcome(truncate(backing(path).c_str(), size));
  };
  all.fallocate = [](const char*, int mode, off_t offset, off_t length, fuse_file_info* file) {
    return outcome(fallocate(descriptor(file), mode, offset, length));
  };
  all.statfs = [](const char*, struct statvfs* status) { return outcome(statvfs(".", status)); };
  return all;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) {
    std::fputs("usage: safius-test-disk DIRECTORY MOUNT_POINT\n", stderr);
    return 2;
  }
  const fuse_operations all = operations();
  fuse_args arguments = FUSE_ARGS_INIT(1, argv);
  fuse* const filesystem = fuse_new(&arguments, &all, sizeof all, nullptr);
  if (filesystem == nullptr || fuse_mount(filesystem, argv[2]) != 0 || chdir(argv[1]) != 0)
    return 1;
  return fuse_loop(filesystem) == 0 ? 0 : 1;
}
