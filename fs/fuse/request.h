#pragma once

#include <fuse_lowlevel.h>

#include <chrono>
#include <cstdint>
#include <utility>

#include "common/os/interrupt.h"
#include "fs/caller.h"
#include "fs/fuse/logins.h"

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

  // Finds whom the request is for: whoever opened `info`, if that is an open file, or else the
  // caller. kDenied if that is nobody, on a shared mount.
  Status take_seat(const fuse_file_info* info = nullptr);
  // These two need a seat. Whatever is opened must be marked as this seat's before the reply.
  MountContext& mount() const { return *seat_->context; }
  void mark_opened(fuse_file_info* info) const {
    info->fh |= uint64_t{seat_->number} << kSeatShift;
  }

  Logins& logins() const { return logins_; }
  InodeNumber inode_of(fuse_ino_t node) const { return logins_.kernel().inode_of(node); }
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
  Logins& logins_;
  std::shared_ptr<Seat> seat_;
  const fuse_ctx context_;
  Patience patience_ = Patience::kUntilKilled;
  InterruptScope scope_;
};

// Makes a libfuse callback of a handler that either replies or returns an error, and that takes a
// seat itself if it needs one.
template <auto kHandler, typename... Arguments>
void serve_anyone(fuse_req_t handle, Arguments... arguments) {
  Request request(handle);
  if (const Status status = kHandler(request, arguments...); !status) {
    request.reply_error(status.error());
  }
}

template <auto kHandler, typename... Arguments>
Status seat_and_handle(Request& request, Arguments... arguments) {
  const fuse_file_info* info = nullptr;
  const auto notice = [&info](auto argument) {
    if constexpr (std::is_same_v<decltype(argument), fuse_file_info*>) info = argument;
  };
  (notice(arguments), ...);
  TRY(request.take_seat(info));
  return kHandler(request, arguments...);
}

// The same for a handler that runs only with a seat.
template <auto kHandler, typename... Arguments>
void serve(fuse_req_t handle, Arguments... arguments) {
  serve_anyone<seat_and_handle<kHandler, Arguments...>>(handle, arguments...);
}

inline double seconds_of(Duration timeout) {
  return std::chrono::duration<double>(timeout).count();
}

}  // namespace safius::fs
