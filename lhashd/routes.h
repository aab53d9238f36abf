#pragma once

#include <span>
#include <string_view>
#include <type_traits>

#include "lhashd/roster.h"

// The calls of operators' tools, which need no mount, run in parallel and may take long.
namespace safius::lhashd {

enum class Audience : uint8_t {
  kUser,              // any user's own key or delegate
  kAdministrator,     // the administrator's
  kAdministratorKey,  // the administrator's own key, which no host has
};

struct RoutedCall {
  Core& core;
  Connection& connection;
  const Caller& caller;
  const Frame& frame;
};

struct Route {
  uint16_t method = 0;
  std::string_view name;
  Audience audience = Audience::kAdministratorKey;
  Status (*handle)(const RoutedCall&) = nullptr;  // posts the reply, unless it fails
};

// Makes a Route's `handle` of `Result<Reply> handler(const RoutedCall&, const Call&)`.
template <auto handler>
Status answer_with(const RoutedCall& routed) {
  return
      []<typename Reply, typename Call>(
          const RoutedCall& with, Result<Reply> (*run)(const RoutedCall&, const Call&)) -> Status {
        Call call;
        TRY(with.frame.parse(call));
        ASSIGN(const Reply reply, run(with, call));
        with.connection.link->post_reply(with.frame.method, with.frame.id, reply);
        return {};
      }(routed, handler);
}

// Null if the method has none.
const Route* find_route(uint16_t method);
// kDenied unless the connection's key is in the route's audience.
Status follow_route(const Route& route, Core& core, Connection& connection, const Frame& frame);

}  // namespace safius::lhashd
