#include "tests/sim/world/report.h"

#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstring>

#include "common/text.h"
#include "tests/sim/world/machine.h"

namespace safius::sim {
namespace {

// Catches a loop that never waits.
constexpr rlim_t kMostCpuSeconds = 300;

struct Child {
  std::string name;
  int pipe = -1;
};

Tallies counted;
std::map<pid_t, Child> children;
std::string run_name;
int pipe_to_parent = -1;

std::string name_of(const Process& process) {
  return process.machine != nullptr ? process.machine->name() : "-";
}

// The lines fit in the pipe, so a child can end before they are read.
[[noreturn]] void end_run() {
  for (const auto& [event, count] : counted) {
    dprintf(pipe_to_parent, "%s\n", fmt::format("{} {}", count, event).c_str());
  }
  fflush(stdout);
  _exit(0);
}

void await_one() {
  int status = 0;
  const Child child = children.extract(waitpid(-1, &status, 0)).mapped();
  std::string text;
  std::array<char, 4096> piece{};
  for (ssize_t count = 0; (count = read(child.pipe, piece.data(), piece.size())) > 0;) {
    text.append(piece.data(), count);
  }
  close(child.pipe);
  for (const std::string_view line : split(text, '\n')) {
    tally(line.substr(line.find(' ') + 1), std::strtoull(line.data(), nullptr, 10));
  }
  if (status == 0) return;
  fmt::print("{}: crash: {}\n", child.name,
             WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it exited");
  tally("runs failed");
}

}  // namespace

void tally(std::string_view event, uint64_t count) {
  auto found = counted.find(event);
  if (found == counted.end()) found = counted.emplace(event, 0).first;
  found->second += count;
}

const Tallies& tallies() { return counted; }

void print_trace(std::string_view line) {
  fmt::print("{:11.6f} {:9} {}\n", std::chrono::duration<double>(now()).count(),
             name_of(current_process()), line);
  fflush(stdout);
}

void note(std::string_view event) {
  tally(event);
  trace("{}", event);
}

void pass() {
  trace("course {:016x}", course_taken());
  tally("runs passed");
  end_run();
}

void fail_run(std::string_view promise, std::string_view how) {
  if (is_tracing && promise == "progress") print_stacks(name_of);
  fmt::print("{}: {}: {}\n", run_name, promise, how);
  tally("runs failed");
  end_run();
}

bool fork_run(const std::string& name, size_t most) {
  while (children.size() >= most) await_one();
  std::array<int, 2> ends{};
  INVARIANT(pipe(ends.data()) == 0);
  fflush(stdout);
  const pid_t child = fork();
  INVARIANT(child >= 0);
  if (child != 0) {
    close(ends[1]);
    children[child] = {name, ends[0]};
    return false;
  }
  const rlimit limit{kMostCpuSeconds, kMostCpuSeconds};
  setrlimit(RLIMIT_CPU, &limit);
  counted.clear();
  children.clear();
  run_name = name;
  pipe_to_parent = ends[1];
  return true;
}

void await_runs() {
  while (!children.empty()) await_one();
}

}  // namespace safius::sim
