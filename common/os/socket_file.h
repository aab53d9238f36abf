#pragma once

#include <sys/types.h>

#include <string>

#include "common/os/descriptor.h"
#include "common/result.h"

// Unix sockets at paths of any length. A socket address holds only 107 bytes, so a longer path is
// reached through /proc/self/fd.
namespace safius {

// A name that fits a socket address and leads to an existing socket while this object lives.
struct SocketAlias {
  std::string name;
  Descriptor anchor;

  static Result<SocketAlias> of(const std::string& path);
};

// The file of a listening socket.
class SocketFile {
 public:
  // Binds `socket` to `path` and listens. Replaces a socket that nobody listens on; gives kBusy if
  // somebody does, and kExists for any other kind of file.
  static Result<SocketFile> listen(int socket, const std::string& path);

  // Leaves the file alone if it has been replaced. Call it while the socket is still open.
  void remove() const;

 private:
  SocketFile() = default;

  Descriptor directory_;
  std::string name_;
  ino_t inode_ = 0;
};

}  // namespace safius
