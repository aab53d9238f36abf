#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "common/os/clock.h"

// Runs all the threads of all the simulated processes on one real thread, in an order that the dice
// choose. Time passes when they wait. threads.cc sends std::thread and std::mutex here.
namespace safius::sim {

using Time = Duration;  // since the run began
inline constexpr Time kForever = Time::max();

class Machine;
struct Thread;

struct Process {
  Machine* machine = nullptr;  // none for the simulation's own threads
  bool is_dead = false;        // its threads never run again, and no destructor does
  Time paused_until{};
};

// All zeros is an empty list.
struct WaitList {
  Thread* first = nullptr;
};

// How often a thread that could go on gives way, or stands still.
struct Jitter {
  uint64_t switch_one_in = 0;
  uint64_t stall_one_in = 0;
  Duration longest_stall{};
};
void set_jitter(const Jitter& wanted);

Time now();
Process& current_process();
Process& own_process();  // the simulation's

// A thread starts with the thread-local variables that the first spawn() saw.
Thread* spawn(Process& process, std::function<void()> body);
void join(Thread* thread);

// False if the deadline came first.
bool wait(WaitList& list, Time deadline = kForever);
void wake_one(WaitList& list);
void wake_all(WaitList& list);
void sleep_for(Duration duration);

// A place where the real scheduler might have stepped in. It does not return in a dead process.
void maybe_switch();
// Between these two, no thread gives way by chance.
struct Uninterrupted {
  static void begin();
  static void end();
};

// Sums up every switch so far: two runs with the same number took the same course.
uint64_t course_taken();
// Prints the return addresses of every waiting thread of a machine, for addr2line.
void print_stacks(const std::function<std::string(const Process&)>& name_of);

}  // namespace safius::sim
