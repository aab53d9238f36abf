#include "common/metrics/exporter.h"

#include <prometheus/exposer.h>

#include <csignal>

#include "common/log.h"
#include "common/metrics/collector.h"
#include "common/text.h"

namespace safius::metrics {
namespace {

// A thread starts with the mask of the one that made it.
class SignalsHeld {
 public:
  SignalsHeld() {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before_);
  }
  ~SignalsHeld() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }

 private:
  sigset_t before_{};
};

}  // namespace

Status ListenSetting::set(std::string_view text) {
  ASSIGN(endpoint, Endpoint::parse(text));
  if (endpoint->kind == Endpoint::Kind::kTcp) return {};
  return fail(Errc::kInvalid, "{} is a Unix socket; give HOST:PORT", quote(text));
}

void ListenSetting::bind(Options& options) {
  options.custom(
      "metrics-listen", [this](std::string_view text) { return set(text); },
      "HOST:PORT at which to serve Prometheus metrics");
}

Status ListenSetting::check_available() const {
  if (!endpoint) return {};
  const auto listener = system_network().listen(*endpoint);
  return listener ? Status() : fail(listener.error(), "metrics-listen");
}

Result<std::unique_ptr<Exporter>> Exporter::start(const ListenSetting& setting) {
  if (!setting.endpoint) return nullptr;
  // The library would not say why it cannot listen.
  TRY(setting.check_available());
  Endpoint where = *setting.endpoint;
  const SignalsHeld held;
  try {
    auto exposer = std::make_unique<prometheus::Exposer>(std::vector<std::string>{
        "listening_ports", where.str(), "num_threads", "4", "request_timeout_ms", "5000"});
    exposer->RegisterCollectable(start_collecting());
    where.port = static_cast<uint16_t>(exposer->GetListeningPorts().at(0));
    log::info("metrics are at http://{}/metrics", where.str());
    return std::make_unique<Exporter>(std::move(exposer));
  } catch (const std::exception& problem) {
    return fail(Errc::kIo, "metrics-listen: cannot listen on {}: {}", quote(where.str()),
                printable(problem.what()));
  }
}

Exporter::Exporter(std::unique_ptr<prometheus::Exposer> exposer) : exposer_(std::move(exposer)) {}
Exporter::~Exporter() = default;

}  // namespace safius::metrics
