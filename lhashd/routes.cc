#include "lhashd/routes.h"

#include "lhashd/audit/operator_calls.h"
#include "lhashd/checkpoint/snapshot_calls.h"
#include "lhashd/notary/court_calls.h"

namespace safius::lhashd {

const Route* find_route(uint16_t method) {
  for (const std::span<const Route> routes : {
           court_routes(),
           operator_routes(),
           snapshot_routes(),
       }) {
    for (const Route& route : routes) {
      if (route.method == method) return &route;
    }
  }
  return nullptr;
}

Status follow_route(const Route& route, Core& core, Connection& connection, const Frame& frame) {
  ASSIGN(const Caller caller, identify(core, connection.link->key()));
  if (route.audience != Audience::kUser && caller.user != kAdministrator) {
    return fail(Errc::kDenied, "only the administrator may do this");
  }
  if (route.audience == Audience::kAdministratorKey && caller.role != Role::kOwn) {
    return fail(Errc::kDenied, "this needs the administrator's own key, and not a host's");
  }
  return route.handle({core, connection, caller, frame});
}

}  // namespace safius::lhashd
