#include "fs/fuse/request.h"

#include <linux/capability.h>

#include <cerrno>

#include "common/log.h"
#include "fs/fuse/thread_status.h"

namespace safius::fs {
namespace {

int errno_of(Errc code) {
  switch (code) {
    // clang-format off
    case Errc::kInvalid:      return EINVAL;
    case Errc::kNotFound:     return ENOENT;
    case Errc::kExists:       return EEXIST;
    case Errc::kDenied:       return EACCES;
    case Errc::kNoSpace:      return ENOSPC;
    case Errc::kQuota:        return EDQUOT;
    case Errc::kBusy:         return EBUSY;
    case Errc::kStale:        return ESTALE;
    case Errc::kInterrupted:  return EINTR;
    case Errc::kLimit:        return ENOSPC;
    case Errc::kReadOnly:     return EROFS;
    case Errc::kNotDirectory: return ENOTDIR;
    case Errc::kIsDirectory:  return EISDIR;
    case Errc::kNotEmpty:     return ENOTEMPTY;
    case Errc::kNameTooLong:  return ENAMETOOLONG;
    case Errc::kCrossDevice:  return EXDEV;
    case Errc::kFileTooBig:   return EFBIG;
    case Errc::kNoAttribute:  return ENODATA;
    case Errc::kWouldBlock:   return EAGAIN;
    case Errc::kDeadlock:     return EDEADLK;
    case Errc::kTooManyLinks: return EMLINK;
    case Errc::kNotPermitted: return EPERM;
    case Errc::kPastEnd:      return ENXIO;
    case Errc::kUnsupported:  return EOPNOTSUPP;
    default:                  return EIO;
      // clang-format on
  }
}

}  // namespace

Request::Request(fuse_req_t handle)
    : handle_(handle),
      logins_(*static_cast<Logins*>(fuse_req_userdata(handle))),
      context_(*fuse_req_ctx(handle)),
      scope_([this] { return gave_up(); }) {}

Status Request::take_seat(const fuse_file_info* info) {
  const auto number = static_cast<uint32_t>(info != nullptr ? info->fh >> kSeatShift : 0);
  seat_ = number != 0 ? logins_.seat_numbered(number) : logins_.seat_of(uid());
  return seat_ ? Status() : fail(Errc::kDenied, "uid {} is not logged in", uid());
}

// The kernel reports only the first signal, so a later, fatal one has to be looked for.
bool Request::gave_up() const {
  if (logins_.kernel().stop.is_overdue() || (seat_ && seat_->is_vacated)) return true;
  if (handle_ == nullptr) return false;
  const bool is_signalled = fuse_req_interrupted(handle_) != 0;
  if (patience_ == Patience::kUntilSignalled) {
    return is_signalled || fuse_session_exited(logins_.kernel().session) != 0;
  }
  if (patience_ == Patience::kUntilExit && ThreadStatus(thread()).is_exiting()) return true;
  return is_signalled && ThreadStatus(thread()).has_fatal_signal();
}

bool Request::is_in_group(uint32_t group) const {
  return gid() == group || ThreadStatus(thread()).has_supplementary_group(group);
}

bool Request::has(Privilege privilege) const {
  const ThreadStatus status(thread());
  // Kernel threads, and processes that we cannot see, are judged by their uid.
  if (status.is_exiting()) return uid() == 0;
  // The kernel has applied the sticky rule already, with regard to user namespaces.
  if (privilege == Privilege::kIgnoreOwners) return status.has_capability(CAP_FOWNER);
  const int capability = privilege == Privilege::kKeepSetId ? CAP_FSETID : CAP_DAC_OVERRIDE;
  return status.has_capability(capability) && status.is_in_our_user_namespace();
}

Status Request::reply_done() {
  fuse_reply_err(take_handle(), 0);
  return {};
}

void Request::reply_error(const Error& error) {
  // A process that is not dying must not take the end of the mount for a signal, and retry.
  const bool is_abandoned = error.code == Errc::kInterrupted &&
                            (handle_ == nullptr || fuse_req_interrupted(handle_) == 0);
  const int number = is_abandoned ? EIO : errno_of(error.code);
  // Damage is logged where it is found.
  if ((number == EIO && error.code != Errc::kCorrupt) || handle_ == nullptr) {
    log::error("a request failed: {}", error.message);
  }
  if (handle_ != nullptr) fuse_reply_err(take_handle(), number);
}

}  // namespace safius::fs
