#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <filesystem>

#include "common/os/descriptor.h"
#include "common/os/disk.h"
#include "common/os/interrupt.h"
#include "common/text.h"
#include "tools/site/layout.h"
#include "tools/transfer/image.h"

namespace safius::tools {
namespace {

constexpr uint64_t kMaxZeroBytes = 256 * kMiB;  // in one call, which a signal cannot end

off_t as_offset(uint64_t bytes) { return static_cast<off_t>(bytes); }

// A file or device, used where it is.
class FileImage : public Image {
 public:
  FileImage(Descriptor file, std::string path, uint64_t size)
      : file_(std::move(file)), path_(std::move(path)), size_(size) {}

  uint64_t size() const override { return size_; }

  // Devices and some filesystems cannot tell, and then all is data.
  Result<std::vector<Extent>> extents(uint64_t offset) override {
    const auto up_to = [&](off_t end, bool is_hole) {
      const bool known = end > as_offset(offset) && end < as_offset(size_);
      return std::vector<Extent>{{offset, (known ? end : size_) - offset, is_hole}};
    };
    const off_t data = lseek(file_.get(), as_offset(offset), SEEK_DATA);
    if (data < 0 && errno == ENXIO) {
      if (lseek(file_.get(), 0, SEEK_END) < as_offset(size_)) return shrank();
      return up_to(data, true);
    }
    if (data > as_offset(offset)) return up_to(data, true);
    return up_to(lseek(file_.get(), as_offset(offset), SEEK_HOLE), false);
  }

  Status read(uint64_t offset, MutableBytes out) override {
    for (size_t done = 0; done < out.size();) {
      const ssize_t count = TEMP_FAILURE_RETRY(
          pread(file_.get(), &out[done], out.size() - done, as_offset(offset + done)));
      if (count < 0) return failed("read");
      if (count == 0) return shrank();
      done += count;
    }
    return {};
  }

  Status write(uint64_t offset, ByteView data) override {
    for (size_t done = 0; done < data.size();) {
      const ssize_t count = TEMP_FAILURE_RETRY(
          pwrite(file_.get(), &data[done], data.size() - done, as_offset(offset + done)));
      if (count <= 0) return failed("write");
      done += count;
    }
    // Keeps the disk busy now, so that the sync at the end is short. Only a hint.
    sync_file_range(file_.get(), as_offset(offset), as_offset(data.size()), SYNC_FILE_RANGE_WRITE);
    return {};
  }

  Status zero(uint64_t offset, uint64_t length) override {
    for (uint64_t done = 0; done < length; done += kMaxZeroBytes) {
      TRY(InterruptScope::check());
      TRY(zero_part(offset + done, std::min(kMaxZeroBytes, length - done)));
    }
    return {};
  }

  Status finish() override { return fsync(file_.get()) == 0 ? Status() : failed("sync"); }

 protected:
  Failure failed(std::string_view verb) const {
    const int error = errno;
    return fail_errno(error, fmt::format("cannot {} {}", verb, quote(path_)));
  }
  const std::string& path() const { return path_; }

 private:
  Failure shrank() const {
    return fail(Errc::kIo, "{} shrank during the copy; stop what is writing it", quote(path_));
  }

  // A device may be unable to unmap, and zeroes only whole sectors.
  Status zero_part(uint64_t offset, uint64_t length) {
    for (const int mode : {FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE}) {
      const int flags = mode | FALLOC_FL_KEEP_SIZE;
      if (fallocate(file_.get(), flags, as_offset(offset), as_offset(length)) == 0) return {};
    }
    const std::vector<uint8_t> zeros(std::min(length, kMiB));
    for (uint64_t done = 0; done < length; done += zeros.size()) {
      TRY(write(offset + done, ByteView(zeros).first(std::min(zeros.size(), length - done))));
    }
    return {};
  }

  Descriptor file_;
  std::string path_;
  uint64_t size_;
};

// A file under a temporary name, which starts as one hole.
class ReplacementImage : public FileImage {
 public:
  ReplacementImage(Descriptor file, std::string temporary, std::string path, uint64_t size)
      : FileImage(std::move(file), std::move(path), size), temporary_(std::move(temporary)) {}
  ~ReplacementImage() override {
    if (!temporary_.empty()) unlink(temporary_.c_str());
  }

  Status zero(uint64_t /*offset*/, uint64_t /*length*/) override { return {}; }

  Status finish() override {
    TRY(FileImage::finish());
    if (std::rename(temporary_.c_str(), path().c_str()) != 0) return failed("replace");
    temporary_.clear();
    return system_disk().sync_directory(std::filesystem::path(path()).parent_path());
  }

 private:
  std::string temporary_;
};

Status check_type(const std::string& path, const struct stat& status) {
  if (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) return {};
  return fail(Errc::kUnsupported, "{} is {}; name a regular file, a block device or an NBD URI",
              quote(path), S_ISDIR(status.st_mode) ? "a directory" : "a pipe, socket or terminal");
}

Result<std::unique_ptr<Image>> open_in_place(const std::string& path, int flags) {
  Descriptor file(open(path.c_str(), flags | O_CLOEXEC));
  if (!file.valid() && errno == EBUSY) {
    return fail(Errc::kBusy, "{} is mounted or otherwise in use; release it first", quote(path));
  }
  const off_t size = file.valid() ? lseek(file.get(), 0, SEEK_END) : -1;
  if (size < 0) return fail_errno(errno, "cannot open " + quote(path));
  return std::make_unique<FileImage>(std::move(file), path, size);
}

// A new file is private, since it holds a volume's plaintext. `old` is null if there is no file.
Result<std::unique_ptr<Image>> open_replacement(const std::string& path, uint64_t size,
                                                const struct stat* old) {
  std::string temporary = std::filesystem::path(path).parent_path() / ".safius-export-XXXXXX";
  Descriptor file(mkostemp(temporary.data(), O_CLOEXEC));
  if (!file.valid()) return fail_errno(errno, "cannot create a file beside " + quote(path));
  const int number = file.get();
  auto image = std::make_unique<ReplacementImage>(std::move(file), temporary, path, size);
  if (ftruncate(number, as_offset(size)) != 0) {
    return fail_errno(errno, fmt::format("cannot make {} {} long", quote(path), format_size(size)));
  }
  // The old mode may be too open for any other owner and group.
  if (old != nullptr && fchown(number, old->st_uid, old->st_gid) == 0) {
    fchmod(number, old->st_mode & ACCESSPERMS);
  }
  return image;
}

}  // namespace

Result<std::unique_ptr<Image>> open_file_source(const std::string& path) {
  struct stat status = {};
  if (stat(path.c_str(), &status) != 0) return fail_errno(errno, "cannot open " + quote(path));
  TRY(check_type(path, status));
  return open_in_place(path, O_RDONLY);
}

Result<std::unique_ptr<Image>> open_file_target(const std::string& path, uint64_t size) {
  struct stat status = {};
  const bool exists = stat(path.c_str(), &status) == 0;
  if (!exists && errno != ENOENT) return fail_errno(errno, "cannot open " + quote(path));
  if (exists) {
    TRY(check_type(path, status));
    if (S_ISBLK(status.st_mode)) return open_in_place(path, O_WRONLY | O_EXCL);
    if (access(path.c_str(), W_OK) != 0) return fail_errno(errno, "cannot write " + quote(path));
  }
  ASSIGN(const std::string resolved, resolve_path(path));
  // A mistyped device would otherwise become a file that fills memory.
  const bool is_device_name = resolved.starts_with("/dev/") && !resolved.starts_with("/dev/shm/");
  if (!exists && (is_device_name || path.ends_with('/'))) {
    return fail_errno(ENOENT, "cannot open " + quote(path));
  }
  return open_replacement(resolved, size, exists ? &status : nullptr);
}

}  // namespace safius::tools
