#include "tests/sim/world/scheduler.h"

#include <execinfo.h>
#include <link.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <csetjmp>
#include <map>
#include <vector>

// GCC and Clang each have their own way to say that ASan is on.
#if defined(__SANITIZE_ADDRESS__)
#define SAFIUS_HAS_ASAN
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define SAFIUS_HAS_ASAN
#endif
#endif

#ifdef SAFIUS_HAS_ASAN
#include <sanitizer/asan_interface.h>
#endif

#include "common/limits.h"
#include "common/result.h"
#include "tests/sim/world/dice.h"

namespace safius::sim {

using Timers = std::multimap<Time, Thread*>;

struct Thread {
  Process* process = nullptr;
  uint64_t number = 0;
  std::function<void()> body;
  bool has_started = false;
  jmp_buf context{};
  MutableBytes stack;
  std::string locals;  // its thread-local variables, while another thread runs

  WaitList* list = nullptr;
  Thread* next_in_list = nullptr;
  std::optional<Timers::iterator> timer;
  bool was_woken = false;
  bool is_done = false;
  WaitList joiners;
};

namespace {

constexpr size_t kStackBytes = kMiB;
constexpr size_t kGuardBytes = 4 * kKiB;
// So that a thread which only yields cannot hold time still.
constexpr Duration kSwitchCost = std::chrono::microseconds(1);

// Those of the program itself, into which all the product's code is linked.
MutableBytes find_thread_locals() {
  MutableBytes locals;
  const auto visit = [](dl_phdr_info* program, size_t, void* out) {
    for (const auto& segment : std::span(program->dlpi_phdr, program->dlpi_phnum)) {
      if (segment.p_type != PT_TLS) continue;
      *static_cast<MutableBytes*>(out) = {static_cast<uint8_t*>(program->dlpi_tls_data),
                                          segment.p_memsz};
    }
    return 1;
  };
  dl_iterate_phdr(visit, &locals);
  return locals;
}

struct Scheduler {
  Process own_process;
  Thread first_thread{.process = &own_process, .has_started = true};
  Thread* running = &first_thread;
  Thread* previous = nullptr;
  Thread* inspector = nullptr;  // set while stacks are being printed
  std::vector<Thread*> all;
  std::vector<Thread*> ready;
  Timers timers;
  std::vector<MutableBytes> spare_stacks;
  MutableBytes locals;
  std::string fresh_locals;
  Time now{};
  uint64_t course = 0;
};

// Libraries lock mutexes before main(), so these two need no constructor.
constinit Jitter jitter;
constinit int uninterrupted = 0;

Scheduler& scheduler() {
  static Scheduler* instance = nullptr;
  if (instance == nullptr) instance = new Scheduler;
  return *instance;
}

MutableBytes take_stack() {
  std::vector<MutableBytes>& spare = scheduler().spare_stacks;
  if (spare.empty()) {
    void* const pages = mmap(nullptr, kStackBytes, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
    INVARIANT(pages != MAP_FAILED && mprotect(pages, kGuardBytes, PROT_NONE) == 0);
    return {static_cast<uint8_t*>(pages), kStackBytes};
  }
  const MutableBytes stack = spare.back();
  spare.pop_back();
#ifdef SAFIUS_HAS_ASAN
  __asan_unpoison_memory_region(stack.data(), stack.size());
#endif
  return stack;
}

void make_ready(Thread& thread, bool was_woken) {
  if (thread.list != nullptr) {
    Thread** link = &std::exchange(thread.list, nullptr)->first;
    while (*link != &thread) link = &(*link)->next_in_list;
    *link = thread.next_in_list;
    thread.was_woken = was_woken;
  }
  if (thread.timer) scheduler().timers.erase(*thread.timer);
  thread.timer.reset();
  scheduler().ready.push_back(&thread);
}

Thread& choose_next() {
  Scheduler& all = scheduler();
  all.now += kSwitchCost;
  while (true) {
    INVARIANT(!all.ready.empty() || !all.timers.empty());
    if (all.ready.empty()) all.now = std::max(all.now, all.timers.begin()->first);
    while (!all.timers.empty() && all.timers.begin()->first <= all.now) {
      make_ready(*all.timers.begin()->second, false);
    }
    std::swap(dice.among(all.ready), all.ready.back());
    Thread& thread = *all.ready.back();
    all.ready.pop_back();
    if (thread.process->is_dead) continue;
    if (thread.process->paused_until <= all.now) return thread;
    thread.timer = all.timers.emplace(thread.process->paused_until, &thread);
  }
}

void finish_switch() {
  Scheduler& all = scheduler();
#ifdef SAFIUS_HAS_ASAN
  const void* bottom = nullptr;
  size_t size = 0;
  __sanitizer_finish_switch_fiber(nullptr, &bottom, &size);
  all.previous->stack = {static_cast<uint8_t*>(const_cast<void*>(bottom)), size};
#endif
  if (all.previous->is_done) all.spare_stacks.push_back(all.previous->stack);
}

void run_thread();

// swapcontext() would make a system call for each switch.
[[noreturn]] void jump_to(Thread& thread) {
  if (std::exchange(thread.has_started, true)) _longjmp(thread.context, 1);
  static ucontext_t start;
  if (start.uc_stack.ss_sp == nullptr) getcontext(&start);
  start.uc_stack = {.ss_sp = thread.stack.data(), .ss_size = thread.stack.size()};
  makecontext(&start, run_thread, 0);
  setcontext(&start);
  std::abort();
}

void switch_to(Thread& next) {
  Scheduler& all = scheduler();
  if (&next == all.running) return;
  Thread& self = *(all.previous = std::exchange(all.running, &next));
  self.locals = chars_of(all.locals);
  std::copy(next.locals.begin(), next.locals.end(), all.locals.begin());
#ifdef SAFIUS_HAS_ASAN
  __sanitizer_start_switch_fiber(nullptr, next.stack.data(), next.stack.size());
#endif
  if (_setjmp(self.context) == 0) jump_to(next);
  finish_switch();
}

void print_own_stack() {
  std::array<void*, 40> frames{};
  const int depth = backtrace(frames.data(), frames.size());
  for (const void* frame : std::span(frames).first(depth)) fmt::print(" {}", frame);
  fmt::print("\n");
}

void give_way() {
  Scheduler& all = scheduler();
  Thread& next = choose_next();
  all.course = (all.course ^ (next.number << 40) ^ all.now.count()) * 0x100000001b3;
  switch_to(next);
  while (all.inspector != nullptr) {
    print_own_stack();
    switch_to(*all.inspector);
  }
}

void run_thread() {
  finish_switch();
  Thread& self = *scheduler().running;
  if (scheduler().inspector != nullptr) switch_to(*scheduler().inspector);
  std::exchange(self.body, {})();
  self.is_done = true;
  wake_all(self.joiners);
  give_way();
}

}  // namespace

void set_jitter(const Jitter& wanted) { jitter = wanted; }
Time now() { return scheduler().now; }
Process& current_process() { return *scheduler().running->process; }
Process& own_process() { return scheduler().own_process; }
uint64_t course_taken() { return scheduler().course; }
void Uninterrupted::begin() { ++uninterrupted; }
void Uninterrupted::end() { --uninterrupted; }

Thread* spawn(Process& process, std::function<void()> body) {
  Scheduler& all = scheduler();
  if (all.all.empty()) all.fresh_locals = chars_of(all.locals = find_thread_locals());
  auto* const thread = new Thread{.process = &process,
                                  .number = all.all.size() + 1,
                                  .body = std::move(body),
                                  .stack = take_stack(),
                                  .locals = all.fresh_locals};
  all.all.push_back(thread);
  all.ready.push_back(thread);
  return thread;
}

void join(Thread* thread) {
  while (!thread->is_done) wait(thread->joiners);
}

bool wait(WaitList& list, Time deadline) {
  Scheduler& all = scheduler();
  Thread& self = *all.running;
  self.list = &list;
  self.next_in_list = std::exchange(list.first, &self);
  if (deadline != kForever) self.timer = all.timers.emplace(deadline, &self);
  give_way();
  return self.was_woken;
}

void wake_one(WaitList& list) {
  if (list.first == nullptr) return;
  Thread* chosen = list.first;
  uint64_t seen = 1;
  for (Thread* other = chosen->next_in_list; other != nullptr; other = other->next_in_list) {
    if (dice.one_in(++seen)) chosen = other;
  }
  make_ready(*chosen, true);
}

void wake_all(WaitList& list) {
  while (list.first != nullptr) make_ready(*list.first, true);
}

void sleep_for(Duration duration) {
  WaitList nobody;
  wait(nobody, now() + duration);
}

void maybe_switch() {
  if (uninterrupted > 0) return;
  if (!current_process().is_dead && !dice.one_in(jitter.switch_one_in)) return;
  sleep_for(dice.one_in(jitter.stall_one_in) ? dice.spread(jitter.longest_stall) : Duration());
}

void print_stacks(const std::function<std::string(const Process&)>& name_of) {
  Scheduler& all = scheduler();
  all.inspector = all.running;
  for (Thread* thread : all.all) {
    if (thread->is_done || thread->process->is_dead || thread == all.running) continue;
    fmt::print("thread {} of {}:", thread->number, name_of(*thread->process));
    switch_to(*thread);
  }
  all.inspector = nullptr;
}

}  // namespace safius::sim
