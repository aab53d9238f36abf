#pragma once

#include <fuse_lowlevel.h>

#include <chrono>
#include <cstdint>
#include <utility>

#include "common/os/interrupt.h"
#include "fs/caller.h"
#include "fs/fuse/mount_context.h"

namespace safius::fs {

// Which signals end a request's waits.
enum class Patience : uint8_t {
  kUntilKilled,     // so that read(2) and stat(2) never fail with EINTR
  kUntilSignalled,  // blocking lock calls
  kUntilExit,       // close(2), where a dying process is past receiving signals
};

// One request of the kernel, and the process behind it. While it exists, its thread's waits end
// once that process should be let go, or the mount has run out of time to stop.
class Request : public Caller {
 public:
  explicit Request(fuse_req_t handle);

  MountContext& mount() const { return mount_; }
  InodeNumber inode_of(fuse_ino_t node) const { return mount_.inode_of(node); }
  uint32_t thread() const { return static_cast<uint32_t>(context_.pid); }
  uint32_t umask() const { return context_.umask; }
  void set_patience(Patience patience) { patience_ = patience; }

  uint32_t uid() const override { return context_.uid; }
  uint32_t gid() const override { return context_.gid; }
  bool is_in_group(uint32_t group) const override;
  bool has(Privilege privilege) const override;

  fuse_req_t handle() const { return handle_; }
  // For the one fuse_reply_*() call, which frees it.
  fuse_req_t take_handle() { return std::exchange(handle_, nullptr); }
  Status reply_done();
  void reply_error(const Error& error);

 private:
  bool gave_up() const;

  fuse_req_t handle_;
  MountContext& mount_;
  const fuse_ctx context_;
  Patience patience_ = Patience::kUntilKilled;
  InterruptScope scope_;
};

// Makes a libfuse callback of a handler that either replies or returns an error.
template <auto kHandler, typename... Arguments>
void serve(fuse_req_t handle, Arguments... arguments) {
  Request request(handle);
  if (const Status status = kHandler(request, arguments...); !status) {
    request.reply_error(status.error());
  }
}

inline double seconds_of(Duration timeout) {
  return std::chrono::duration<double>(timeout).count();
}

}  // namespace safius::fs
