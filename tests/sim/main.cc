#include <malloc.h>
#include <sys/mman.h>

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/options.h"
#include "common/text.h"
#include "tests/sim/runs.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

struct Arguments {
  bool help = false;
  bool until_failure = false;
  uint64_t seed = 1;
  uint64_t seeds = 1;
  uint64_t jobs = 1;
  std::string operation;
  uint64_t cut = 0;
};

// The vector engines are slow to set up, and threads that take turns can share them.
void start_hash_engines() {
  const std::string block(3 * kChunkBytes, 'x');
  const ByteView view = bytes_of(block);
  digest_chunks({&view, 1});
}

// A run is short, and would spend a third of its time on page faults.
void prepare_heap() {
  constexpr int kHeapBytes = 256 << 20;
  constexpr uintptr_t kPageBytes = 4096;
  mallopt(M_MMAP_MAX, 0);
  mallopt(M_TRIM_THRESHOLD, 2 * kHeapBytes);
  char* const heap = static_cast<char*>(std::malloc(kHeapBytes));
  madvise(heap - reinterpret_cast<uintptr_t>(heap) % kPageBytes, kHeapBytes, MADV_HUGEPAGE);
  std::free(heap);
}

bool has_failed() { return tallies().contains("runs failed"); }

int simulate(const Arguments& arguments) {
  start_hash_engines();
  prepare_heap();
  const bool cuts = !arguments.operation.empty();
  for (uint64_t seed = arguments.seed; seed < arguments.seed + arguments.seeds; ++seed) {
    if (arguments.until_failure && has_failed()) break;
    if (!fork_run(fmt::format("--seed {}", seed), cuts ? 1 : arguments.jobs)) continue;
    if (cuts) run_power_cuts(arguments.operation, seed, arguments.cut, arguments.jobs);
    run_seed(seed);
  }
  await_runs();
  for (const auto& [event, count] : tallies()) fmt::print("{:>10}  {}\n", count, event);
  return has_failed() ? kExitFailure : kExitSuccess;
}

Result<int> run(std::span<const std::string> words) {
  Arguments arguments;
  Options options;
  options.flag("help,h", &arguments.help, "show this");
  options.number("seed", &arguments.seed, "the first seed");
  options.number("seeds", &arguments.seeds, "how many to run");
  options.number("jobs", &arguments.jobs, "how many runs at once");
  options.text("power-cuts", &arguments.operation,
               "cut the power at every step of a commit, prune, checkpoint, compaction, snapshot "
               "or rotation");
  options.number("cut", &arguments.cut, "make only this one of the cuts");
  options.flag("until-failure", &arguments.until_failure, "start no seed once one has failed");
  options.flag("trace", &is_tracing, "print every event and log line");
  ASSIGN(const auto stray, options.parse_arguments(words));
  if (!stray.empty()) return fail(Errc::kInvalid, "unexpected argument {}", quote(stray[0]));
  if (arguments.jobs == 0) return fail(Errc::kInvalid, "--jobs must be 1 or more");
  const auto known = operation_names();
  if (!arguments.operation.empty() &&
      std::find(known.begin(), known.end(), arguments.operation) == known.end()) {
    return fail(Errc::kInvalid, "there is no operation {}", quote(arguments.operation));
  }
  if (!arguments.help) return simulate(arguments);
  fmt::print("Runs SAFIUS on a simulated disk, network and clock.\n\n{}", options.help());
  return kExitSuccess;
}

}  // namespace
}  // namespace safius::sim

int main(int argc, char** argv) {
  const auto status = safius::sim::run(std::vector<std::string>(argv + 1, argv + argc));
  if (!status) fmt::print(stderr, "safius-sim: {}\n", status.error().message);
  return status.value_or(safius::kExitUsage);
}
