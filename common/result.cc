#include "common/result.h"

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace safius {
namespace {

Errc code_of_errno(int error_number) {
  switch (error_number) {
    case ENOENT:
      return Errc::kNotFound;
    case EEXIST:
      return Errc::kExists;
    case EACCES:
    case EPERM:
      return Errc::kDenied;
    case ENOSPC:
    case EDQUOT:
      return Errc::kNoSpace;
    case EBUSY:
      return Errc::kBusy;
    default:
      return Errc::kIo;
  }
}

}  // namespace

Failure vfail(Errc code, fmt::string_view format, fmt::format_args args) {
  return Failure(Error{code, fmt::vformat(format, args)});
}

Failure fail(const Error& cause, std::string_view context) {
  return fail(cause.code, "{}: {}", context, cause.message);
}

Failure fail_errno(int error_number, std::string_view context) {
  return fail(code_of_errno(error_number), "{}: {}", context,
              std::generic_category().message(error_number));
}

void invariant_broken(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "safius: internal error at %s:%d: %s\n", file, line, condition);
  std::abort();
}

}  // namespace safius
