#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <utility>

#include "common/os/network.h"

namespace safius::testing {

// A client's view of the real network, on which its connections can be cut. Thread-safe.
class CuttableNetwork final : public Network {
 public:
  // Breaks and refuses connections to the endpoints whose location contains `name`.
  void cut(const std::string& name) {
    const std::lock_guard lock(mutex_);
    cut_ = name;
    for (Link* link : links_) {
      if (is_cut(link->location)) link->shutdown();
    }
  }
  void heal() {
    const std::lock_guard lock(mutex_);
    cut_.reset();
  }
  // Asked after each read and write; true breaks that connection, and loses what was just read.
  void set_saboteur(std::function<bool()> saboteur) {
    const std::lock_guard lock(mutex_);
    saboteur_ = std::move(saboteur);
  }

  Result<std::unique_ptr<Stream>> connect(const Endpoint& endpoint, Instant deadline) override {
    ASSIGN(auto stream, system_network().connect(endpoint, deadline));
    const std::lock_guard lock(mutex_);
    if (is_cut(endpoint.location)) return broken();
    auto link = std::make_unique<Link>(*this, std::move(stream), endpoint.location);
    links_.insert(link.get());
    return link;
  }
  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override {
    return system_network().listen(endpoint);
  }

 private:
  struct Link final : Stream {
    Link(CuttableNetwork& owner, std::unique_ptr<Stream> inner, std::string where)
        : network(owner), stream(std::move(inner)), location(std::move(where)) {}
    ~Link() override {
      const std::lock_guard lock(network.mutex_);
      network.links_.erase(this);
    }

    Result<size_t> read_some(MutableBytes out, Instant deadline) override {
      ASSIGN(const size_t count, stream->read_some(out, deadline));
      TRY(survive());
      return count;
    }
    Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
      TRY(stream->write_all(pieces, deadline));
      return survive();
    }
    void shutdown() override { stream->shutdown(); }
    std::string peer_name() const override { return stream->peer_name(); }

    Status survive() {
      const std::lock_guard lock(network.mutex_);
      if (!network.saboteur_ || !network.saboteur_()) return {};
      stream->shutdown();
      return broken();
    }

    CuttableNetwork& network;
    const std::unique_ptr<Stream> stream;
    const std::string location;
  };

  static Failure broken() { return fail(Errc::kUnavailable, "the network is cut"); }
  bool is_cut(const std::string& location) const {
    return cut_ && location.find(*cut_) != std::string::npos;
  }

  std::mutex mutex_;
  std::optional<std::string> cut_;
  std::function<bool()> saboteur_;
  std::set<Link*> links_;
};

}  // namespace safius::testing
