#include "common/os/socket_file.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <cerrno>

#include "common/ids.h"
#include "common/os/path.h"
#include "common/os/random.h"

namespace safius {
namespace {

bool fits_address(const std::string& path) { return path.size() < sizeof(sockaddr_un::sun_path); }

// `call` is bind() or connect().
int call_with_address(int (*call)(int, const sockaddr*, socklen_t), int socket,
                      const std::string& name) {
  sockaddr_un address{.sun_family = AF_UNIX};
  name.copy(address.sun_path, sizeof address.sun_path - 1);
  return call(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address);
}

Status remove_if_abandoned(const std::string& path) {
  struct stat status {};
  if (lstat(path.c_str(), &status) != 0) return {};
  if (!S_ISSOCK(status.st_mode)) {
    return fail(Errc::kExists, "a file that is not a socket is in the way");
  }
  ASSIGN(const SocketAlias alias, SocketAlias::of(path));
  const Descriptor probe(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (call_with_address(connect, probe.get(), alias.name) == 0 || errno == EAGAIN) {
    return fail(Errc::kBusy, "another process is listening there");
  }
  if (errno != ECONNREFUSED || unlink(path.c_str()) != 0) {
    return fail_errno(errno, "cannot replace the old socket");
  }
  return {};
}

Status bind_and_listen(int socket, const std::string& name) {
  if (call_with_address(bind, socket, name) != 0 || listen(socket, SOMAXCONN) != 0) {
    return fail_errno(errno, "cannot make the socket");
  }
  return {};
}

// Even the last part of the path may be too long for an address, so the socket starts life under
// a short name.
Status listen_by_link(int socket, int directory, const std::string& name) {
  const std::string draft = "." + system_random().make<Nonce>().hex();
  Status made = bind_and_listen(socket, fmt::format("/proc/self/fd/{}/{}", directory, draft));
  if (made && linkat(directory, draft.c_str(), directory, name.c_str(), 0) != 0) {
    made = fail_errno(errno, "cannot name the socket");
  }
  unlinkat(directory, draft.c_str(), 0);
  return made;
}

}  // namespace

Result<SocketAlias> SocketAlias::of(const std::string& path) {
  if (fits_address(path)) return SocketAlias{path, Descriptor()};
  Descriptor anchor(open(path.c_str(), O_PATH | O_CLOEXEC));
  if (!anchor.valid()) return fail_errno(errno, "cannot find the socket");
  return SocketAlias{fmt::format("/proc/self/fd/{}", anchor.get()), std::move(anchor)};
}

Result<SocketFile> SocketFile::listen(int socket, const std::string& path) {
  SocketFile file;
  file.name_ = path.substr(path.rfind('/') + 1);
  const std::string directory = parent_directory(path);
  file.directory_ = Descriptor(open(directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!file.directory_.valid()) return fail_errno(errno, "cannot open its directory");

  TRY(remove_if_abandoned(path));
  TRY(fits_address(path) ? bind_and_listen(socket, path)
                         : listen_by_link(socket, file.directory_.get(), file.name_));
  struct stat status {};
  if (lstat(path.c_str(), &status) != 0) return fail_errno(errno, "cannot find the new socket");
  file.inode_ = status.st_ino;
  return file;
}

void SocketFile::remove() const {
  struct stat status {};
  if (fstatat(directory_.get(), name_.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0 &&
      status.st_ino == inode_) {
    unlinkat(directory_.get(), name_.c_str(), 0);
  }
}

}  // namespace safius
