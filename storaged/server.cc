#include "storaged/server.h"

#include "storaged/gauges.h"
#include "storaged/session.h"

namespace safius::storaged {

struct Server::Impl {
  std::unique_ptr<Store> store;
  std::unique_ptr<Service> service;
  std::unique_ptr<RpcServer> rpc;
  std::unique_ptr<metrics::Source> gauges;
};

Server::Server(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

Result<std::unique_ptr<Server>> Server::start(const Env& env, const Config& config) {
  auto impl = std::make_unique<Impl>();
  ASSIGN(impl->store, Store::open(env, config));
  impl->service = make_service(*impl->store);
  ASSIGN(impl->rpc,
         RpcServer::start(env, {config.site, config.identity}, config.listen,
                          {.max_payload_bytes = kMaxStoragePayloadBytes}, *impl->service));
  impl->gauges = std::make_unique<metrics::Source>(
      [&store = *impl->store](metrics::Gauges& to) { report_gauges(store, to); });
  return std::unique_ptr<Server>(new Server(std::move(impl)));
}

// Ending the connections waits for their calls, and a COMPACT or a SEAL could be a long one.
Server::~Server() {
  impl_->store->packs->hurry();
  impl_->store->compactor.stop();
  impl_->store->sealer.stop();
}

std::vector<Endpoint> Server::endpoints() const { return impl_->rpc->endpoints(); }

}  // namespace safius::storaged
