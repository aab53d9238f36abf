#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "common/os/network.h"
#include "tests/sim/world/scheduler.h"

namespace safius::sim {

// Streams between machines. A message is what one write sends. The stream that it breaks stays as
// reliable as TLS makes it, apart from repeats: nothing follows a message that was dropped or cut.
class SimNetwork final : public Network {
 public:
  // Each is the chance for one message.
  struct Faults {
    uint64_t delay_one_in = 0;
    uint64_t drop_one_in = 0;  // nobody is told until keep-alives fail
    uint64_t cut_one_in = 0;   // a first part arrives, and then the connection ends
    uint64_t repeat_one_in = 0;
    Duration longest_delay{};
  };

  Result<std::unique_ptr<Stream>> connect(const Endpoint& endpoint, Instant deadline) override;
  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override;

  // Messages from one to the other wait until then.
  void partition(const Machine& from, const Machine& to, Time until);
  // Ends its connections. After a power cut, its peers take a while to find out.
  void on_death(const Process& process, bool is_silent);
  void break_connections_of(const Machine& machine);

  Duration longest_latency = std::chrono::milliseconds(1);
  Duration longest_silence = std::chrono::seconds(5);
  size_t window_bytes = 1 << 20;  // in flight, before a writer waits
  Faults faults;
  // Sees every frame, and may change it.
  std::function<void(const Machine& sender, std::string& frame)> on_frame;

 private:
  struct Pipe;
  struct Connection;
  struct Port;
  class End;
  class Acceptor;

  Time arrival(const Process& from, const Process& to);
  void send(Connection& connection, size_t side, std::string message);

  std::map<std::string, std::shared_ptr<Port>> ports_;
  std::vector<std::weak_ptr<Connection>> connections_;
  std::map<std::pair<const Machine*, const Machine*>, Time> partitions_;
};

inline SimNetwork network;

}  // namespace safius::sim
