#include "tests/sim/world/network.h"

#include <array>
#include <deque>

#include "common/os/interrupt.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/machine.h"
#include "tests/sim/world/plaintext.h"

namespace safius::sim {
namespace {

constexpr uint64_t kHandshakeMessages = 2;  // in each direction

Failure unavailable(std::string_view why) { return fail(Errc::kUnavailable, "{}", why); }

// As on a socket: kUnavailable once the caller's deadline has passed.
Status await_change(WaitList& changed, Time until, Instant deadline) {
  const Time limit = current_process().machine->clock.when(deadline);
  if (now() >= limit) return unavailable("timed out");
  if (InterruptScope::active()) until = std::min(until, now() + kInterruptPoll);
  return wait(changed, std::min(until, limit)) ? Status() : InterruptScope::check();
}

}  // namespace

// The way out of one end.
struct SimNetwork::Pipe {
  struct Message {
    Time arrives;
    std::string bytes;
  };

  std::deque<Message> messages;
  size_t read_bytes = 0;  // of the first
  size_t queued_bytes = 0;
  uint64_t sent = 0;
  Time ends = kForever;  // the reader learns it once it has read the rest
  bool is_dark = false;
  bool is_shut = false;  // by the writer, which then cannot read either
};

struct SimNetwork::Connection {
  void fail_at(Time time) {
    fails = std::min(fails, time);
    wake_all(changed);
  }

  std::array<const Process*, 2> ends{};
  std::array<Pipe, 2> pipes;
  Time fails = kForever;
  WaitList changed;
};

struct SimNetwork::Port {
  const Process* owner = nullptr;
  std::deque<std::unique_ptr<Stream>> arrived;
  bool is_shut = false;
  WaitList changed;
};

class SimNetwork::End final : public Stream {
 public:
  End(std::shared_ptr<Connection> connection, size_t side)
      : connection_(std::move(connection)),
        side_(side),
        out_(connection_->pipes[side]),
        in_(connection_->pipes[1 - side]) {}
  ~End() override { End::shutdown(); }

  Result<size_t> read_some(MutableBytes out, Instant deadline) override {
    maybe_switch();
    while (true) {
      TRY(check_open());
      const Time next = in_.messages.empty() ? in_.ends : in_.messages.front().arrives;
      if (next <= now()) break;
      TRY(await_change(connection_->changed, std::min(next, connection_->fails), deadline));
    }
    if (in_.messages.empty()) return unavailable("the peer closed the connection");
    const std::string& bytes = in_.messages.front().bytes;
    const size_t most = dice.one_in(16) ? dice.spread(out.size()) : out.size();
    const size_t count = bytes.copy(reinterpret_cast<char*>(out.data()), most, in_.read_bytes);
    if ((in_.read_bytes += count) == bytes.size()) {
      in_.messages.pop_front();
      in_.read_bytes = 0;
    }
    if (in_.queued_bytes >= network.window_bytes) wake_all(connection_->changed);
    in_.queued_bytes -= count;
    return count;
  }

  Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
    maybe_switch();
    while (true) {
      TRY(check_open());
      if (in_.ends <= now()) return unavailable("the peer reset the connection");
      if (out_.queued_bytes < network.window_bytes) break;
      TRY(await_change(connection_->changed, std::min(in_.ends, connection_->fails), deadline));
    }
    std::string message;
    for (const ByteView piece : pieces) message += chars_of(piece);
    check_no_plaintext(message, "the network");
    network.send(*connection_, side_, std::move(message));
    return {};
  }

  void shutdown() override { shut(*connection_, side_); }
  std::string peer_name() const override { return connection_->ends[1 - side_]->machine->name(); }

  static void shut(Connection& connection, size_t side) {
    Pipe& pipe = connection.pipes[side];
    if (!std::exchange(pipe.is_shut, true) && !pipe.is_dark) {
      pipe.ends = network.arrival(*connection.ends[side], *connection.ends[1 - side]);
    }
    wake_all(connection.changed);
  }

 private:
  Status check_open() const {
    if (out_.is_shut) return unavailable("the connection was shut down");
    return connection_->fails <= now() ? unavailable("the connection broke") : Status();
  }

  const std::shared_ptr<Connection> connection_;
  const size_t side_;
  Pipe& out_;
  Pipe& in_;
};

class SimNetwork::Acceptor final : public Listener {
 public:
  Acceptor(Endpoint endpoint, std::shared_ptr<Port> port)
      : endpoint_(std::move(endpoint)), port_(std::move(port)) {}
  ~Acceptor() override { Acceptor::shutdown(); }

  Result<std::unique_ptr<Stream>> accept() override {
    while (!port_->is_shut && port_->arrived.empty()) wait(port_->changed);
    if (port_->is_shut) return unavailable("the listener was shut down");
    std::unique_ptr<Stream> stream = std::move(port_->arrived.front());
    port_->arrived.pop_front();
    return stream;
  }

  void shutdown() override {
    port_->is_shut = true;
    port_->arrived.clear();
    wake_all(port_->changed);
  }

  Endpoint endpoint() const override { return endpoint_; }

 private:
  const Endpoint endpoint_;
  const std::shared_ptr<Port> port_;
};

Time SimNetwork::arrival(const Process& from, const Process& to) {
  return std::max(now(), partitions_[{from.machine, to.machine}]) + dice.spread(longest_latency);
}

void SimNetwork::send(Connection& connection, size_t side, std::string message) {
  Pipe& pipe = connection.pipes[side];
  const bool is_frame = ++pipe.sent > kHandshakeMessages;
  if (is_frame && on_frame) on_frame(*connection.ends[side]->machine, message);
  if (pipe.is_dark) return;
  Time arrives = arrival(*connection.ends[side], *connection.ends[1 - side]);
  size_t copies = 1;
  if (dice.one_in(faults.delay_one_in)) {
    note("network: a message is delayed");
    arrives += dice.spread(faults.longest_delay);
  }
  if (dice.one_in(faults.drop_one_in)) {
    note("network: a message is dropped");
    pipe.is_dark = true;
    return connection.fail_at(now() + dice.up_to(longest_silence));
  }
  if (dice.one_in(faults.cut_one_in)) {
    note("network: a message is cut");
    message.resize(dice.between(1, message.size()));
    pipe.is_dark = true;
    pipe.ends = arrives;
  } else if (is_frame && dice.one_in(faults.repeat_one_in)) {
    note("network: a message is repeated");
    copies = 2;
  }
  pipe.queued_bytes += copies * message.size();
  if (copies > 1) pipe.messages.push_back({arrives, message});
  pipe.messages.push_back({arrives, std::move(message)});
  wake_all(connection.changed);
}

Result<std::unique_ptr<Stream>> SimNetwork::connect(const Endpoint& endpoint, Instant deadline) {
  const std::shared_ptr<Port> port = ports_[endpoint.location];
  if (!port) return unavailable("nobody listens on " + endpoint.location);
  WaitList nobody;
  for (const Time arrives = arrival(current_process(), *port->owner); now() < arrives;) {
    TRY(await_change(nobody, arrives, deadline));
  }
  if (port->is_shut || port->owner->is_dead) return unavailable("the connection was refused");
  const auto connection = std::make_shared<Connection>();
  connection->ends = {&current_process(), port->owner};
  connections_.push_back(connection);
  port->arrived.push_back(std::make_unique<End>(connection, 1));
  wake_all(port->changed);
  return std::make_unique<End>(connection, 0);
}

Result<std::unique_ptr<Listener>> SimNetwork::listen(const Endpoint& endpoint) {
  std::shared_ptr<Port>& port = ports_[endpoint.location];
  if (port && !port->is_shut && !port->owner->is_dead) {
    return fail(Errc::kBusy, "{} is in use", endpoint.location);
  }
  port = std::make_shared<Port>();
  port->owner = &current_process();
  return std::make_unique<Acceptor>(endpoint, port);
}

void SimNetwork::partition(const Machine& from, const Machine& to, Time until) {
  Time& heals = partitions_[{&from, &to}];
  heals = std::max(heals, until);
}

void SimNetwork::on_death(const Process& process, bool is_silent) {
  for (const auto& each : connections_) {
    const std::shared_ptr<Connection> connection = each.lock();
    for (size_t side = 0; connection && side < 2; ++side) {
      if (connection->ends[side] != &process) continue;
      if (is_silent) {
        connection->pipes[side].is_dark = true;
        connection->fail_at(now() + dice.spread(longest_silence));
      }
      End::shut(*connection, side);
    }
  }
}

void SimNetwork::break_connections_of(const Machine& machine) {
  for (const auto& each : connections_) {
    const std::shared_ptr<Connection> connection = each.lock();
    for (size_t side = 0; connection && side < 2; ++side) {
      if (connection->ends[side]->machine == &machine) connection->fail_at(now());
    }
  }
}

}  // namespace safius::sim
