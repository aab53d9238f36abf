#pragma once

#include <csignal>
#include <memory>
#include <string>

#include "common/os/disk.h"
#include "common/result.h"

// What a long-running program does for itself.
namespace safius {

// Keeps freed block buffers in the heap, so that streaming data does not fault fresh pages in.
void tune_allocator();

// SIGTERM and SIGINT.
sigset_t stop_signals();

// Call before starting threads: ignores SIGPIPE, raises the limit on open files, and holds SIGTERM
// and SIGINT for wait_for_stop_signal().
void prepare_daemon();
void wait_for_stop_signal();

// Writes this process's id to `path` and locks the file while the result lives. The lock, not the
// number, shows that the process runs. kBusy if another process holds it.
Result<std::unique_ptr<File>> hold_pid_file(const std::string& path);

std::string host_name();

}  // namespace safius
