#include "common/os/disk.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "common/os/descriptor.h"
#include "common/os/gather.h"
#include "common/os/path.h"
#include "common/text.h"

namespace safius {
namespace {

Failure fail_path(std::string_view verb, const std::string& path) {
  const int error_number = errno;
  return fail_errno(error_number, fmt::format("cannot {} {}", verb, quote(path)));
}

class SystemFile final : public File {
 public:
  SystemFile(Descriptor fd, std::string path) : fd_(std::move(fd)), path_(std::move(path)) {}

  Result<size_t> read_at(uint64_t offset, MutableBytes out) override {
    size_t done = 0;
    while (done < out.size()) {
      const ssize_t count =
          TEMP_FAILURE_RETRY(pread(fd_.get(), out.data() + done, out.size() - done, offset + done));
      if (count < 0) return fail_path("read", path_);
      if (count == 0) break;
      done += count;
    }
    return done;
  }

  Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
    for (Gather gather(pieces); !gather.done();) {
      const std::span<iovec> batch = gather.batch();
      const ssize_t count = TEMP_FAILURE_RETRY(
          pwritev(fd_.get(), batch.data(), static_cast<int>(batch.size()), offset));
      if (count < 0) return fail_path("write", path_);
      gather.advance(count);
      offset += count;
    }
    return {};
  }

  Status sync() override {
    if (TEMP_FAILURE_RETRY(fdatasync(fd_.get())) != 0) return fail_path("sync", path_);
    return {};
  }

  Result<uint64_t> size() override {
    struct stat status {};
    if (fstat(fd_.get(), &status) != 0) return fail_path("examine", path_);
    return status.st_size;
  }

  Status truncate(uint64_t size) override {
    if (TEMP_FAILURE_RETRY(ftruncate(fd_.get(), size)) != 0) return fail_path("resize", path_);
    return {};
  }

  Status allocate(uint64_t offset, uint64_t length) override {
    if (length == 0) return {};
    do {
      errno = posix_fallocate(fd_.get(), offset, length);
    } while (errno == EINTR);
    if (errno != 0) return fail_path("reserve space in", path_);
    return {};
  }

  void start_writeback(uint64_t offset, uint64_t length) override {
    sync_file_range(fd_.get(), offset, length, SYNC_FILE_RANGE_WRITE);
  }

  void drop_cache() override { posix_fadvise(fd_.get(), 0, 0, POSIX_FADV_DONTNEED); }

  Status try_lock() override {
    if (TEMP_FAILURE_RETRY(flock(fd_.get(), LOCK_EX | LOCK_NB)) == 0) return {};
    if (errno != EWOULDBLOCK) return fail_path("lock", path_);
    return fail(Errc::kBusy, "{} is locked by another process", quote(path_));
  }

 private:
  Descriptor fd_;
  std::string path_;
};

int flags_of(OpenMode mode) {
  switch (mode) {
    case OpenMode::kRead:
      return O_RDONLY;
    case OpenMode::kWrite:
      return O_RDWR;
    case OpenMode::kCreate:
      return O_RDWR | O_CREAT | O_EXCL;
    case OpenMode::kOpenOrCreate:
      break;
  }
  return O_RDWR | O_CREAT;
}

bool is_directory(const std::string& path) {
  struct stat status {};
  return stat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode);
}

struct CloseDirectory {
  void operator()(DIR* directory) const { closedir(directory); }
};

class SystemDisk final : public Disk {
 public:
  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    // O_NONBLOCK means nothing to a regular file, and keeps a FIFO in its place from hanging us.
    Descriptor fd(::open(path.c_str(), flags_of(mode) | O_CLOEXEC | O_NONBLOCK, 0600));
    if (!fd.valid()) return fail_path("open", path);
    return std::make_unique<SystemFile>(std::move(fd), path);
  }

  Result<std::vector<std::string>> list(const std::string& directory) override {
    const std::unique_ptr<DIR, CloseDirectory> entries(opendir(directory.c_str()));
    if (!entries) return fail_path("list", directory);
    std::vector<std::string> names;
    while (true) {
      errno = 0;
      const dirent* entry = readdir(entries.get());
      if (entry == nullptr) break;
      const std::string_view name = entry->d_name;
      if (name != "." && name != "..") names.emplace_back(name);
    }
    if (errno != 0) return fail_path("list", directory);
    std::sort(names.begin(), names.end());
    return names;
  }

  bool exists(const std::string& path) override { return access(path.c_str(), F_OK) == 0; }

  Status remove(const std::string& path) override {
    if (std::remove(path.c_str()) != 0) return fail_path("remove", path);
    return {};
  }

  Status rename(const std::string& from, const std::string& to) override {
    if (std::rename(from.c_str(), to.c_str()) == 0) return {};
    const int error_number = errno;
    return fail_errno(error_number, fmt::format("cannot rename {} to {}", quote(from), quote(to)));
  }

  Status make_directories(const std::string& path) override {
    const std::string parent = parent_directory(path);
    // Whoever made it may have died before the sync. A parent that we may not read is not ours.
    if (is_directory(path)) {
      (void)sync_directory(parent);
      return {};
    }
    if (parent != path && (!exists(parent) || is_directory(parent))) TRY(make_directories(parent));
    if (mkdir(path.c_str(), 0700) != 0 && !(errno == EEXIST && is_directory(path))) {
      return fail_path("make the directory", path);
    }
    return sync_directory(parent);
  }

  Status sync_directory(const std::string& path) override {
    const Descriptor fd(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (!fd.valid() || TEMP_FAILURE_RETRY(fsync(fd.get())) != 0) return fail_path("sync", path);
    return {};
  }

  Result<DiskSpace> space(const std::string& path) override {
    struct statvfs status {};
    if (statvfs(path.c_str(), &status) != 0) return fail_path("find the free space of", path);
    return DiskSpace{uint64_t{status.f_blocks} * status.f_frsize,
                     uint64_t{status.f_bavail} * status.f_frsize};
  }
};

Status write_whole_file(Disk& disk, const std::string& path, std::string_view contents) {
  ASSIGN(const auto file, disk.open(path, OpenMode::kOpenOrCreate));
  TRY(file->truncate(0));
  TRY(file->write_at(0, std::array{bytes_of(contents)}));
  return file->sync();
}

}  // namespace

Disk& system_disk() {
  static auto& disk = *new SystemDisk;  // never destroyed: threads may outlive main()
  return disk;
}

Result<std::string> read_file(Disk& disk, const std::string& path, size_t max_bytes) {
  ASSIGN(const auto file, disk.open(path, OpenMode::kRead));
  ASSIGN(const uint64_t size, file->size());
  if (size > max_bytes) {
    return fail(Errc::kLimit, "{} is too long: it has {} bytes, and the limit is {}", quote(path),
                size, max_bytes);
  }
  std::string contents(size, '\0');
  ASSIGN(const size_t count, file->read_at(0, mutable_bytes_of(contents)));
  contents.resize(count);
  return contents;
}

Status replace_file(Disk& disk, const std::string& path, std::string_view contents) {
  const std::string draft = path + ".new";
  Status replaced = write_whole_file(disk, draft, contents);
  if (replaced) replaced = disk.rename(draft, path);
  if (!replaced) {
    (void)disk.remove(draft);
    return replaced;
  }
  return disk.sync_directory(parent_directory(path));
}

}  // namespace safius
