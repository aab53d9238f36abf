#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

#include "common/wire/refusal_log.h"
#include "common/wire/server_link.h"

namespace safius {

// Reads one connection's frames and runs their handlers. The thread that holds the turn reads a
// frame and handles it itself, so a call costs no hand-off. Further threads start only when a
// handler releases the turn.
class Dispatcher {
 public:
  Dispatcher(Clock& clock, Channel& channel, ServerLink& link, ServerSession& session,
             RefusalLog& refusals, size_t max_parallel_calls);

  // Returns once the connection has ended and so has every handler.
  void run();

 private:
  class HandlerTurn;

  void work();
  bool take_turn();
  // Handles frames while their handlers keep the turn. False if the connection has ended.
  bool lead();
  Result<Frame> next_frame(MemoryBudget::Claim& memory);
  bool await_free_slot();
  void pass_turn();
  void refuse(Channel::CallName call, const Error& reason);

  Clock& clock_;
  Channel& channel_;
  ServerLink& link_;
  ServerSession& session_;
  RefusalLog& refusals_;
  const size_t max_parallel_calls_;

  std::mutex mutex_;
  std::condition_variable turn_free_;
  std::condition_variable slot_free_;
  bool turn_taken_ = false;
  bool ended_ = false;
  size_t released_handlers_ = 0;  // still running
  std::vector<std::thread> helpers_;
};

}  // namespace safius
