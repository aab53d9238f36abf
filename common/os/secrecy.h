#pragma once

#include <functional>
#include <string>

#include "common/result.h"

// What the operating system can do to keep keys from others.
namespace safius {

// From now on this process leaves no core dump, and only a holder of CAP_SYS_PTRACE can trace it or
// follow its links in /proc. Call again after a change of uid.
void forbid_core_dumps();

// kDenied, with the fix, if the file is open to its group or to others.
Status check_private(const std::string& path);

// Runs `replace`, and gives the new file at `path` to the old one's owner, in case that is not us.
Status keeping_owner(const std::string& path, const std::function<Status()>& replace);

// Asks on the controlling terminal, with echo off. kNotFound if there is none. A signal that ends
// the process meanwhile turns echo on again.
Result<std::string> ask_secret(const std::string& prompt);

// Reads a small file, a pipe, or for "-" standard input. kLimit past `max_bytes`.
Result<std::string> read_to_end(const std::string& path, size_t max_bytes);

}  // namespace safius
