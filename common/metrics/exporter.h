#pragma once

#include <memory>
#include <optional>
#include <string_view>

#include "common/options.h"

namespace prometheus {
class Exposer;
}

namespace safius::metrics {

// The value of a `metrics-listen` key. Without one, nothing listens.
struct ListenSetting {
  std::optional<Endpoint> endpoint;

  // kInvalid unless `text` is HOST:PORT.
  Status set(std::string_view text);
  // This must outlive the parsing.
  void bind(Options& options);
  // Gives the cause if nothing can listen there now. Starts no thread.
  Status check_available() const;
};

// Answers GET /metrics over plain HTTP, for anyone who can reach it, until destroyed.
class Exporter {
 public:
  // Null if the setting has no endpoint. Starts threads, which take no signals.
  static Result<std::unique_ptr<Exporter>> start(const ListenSetting& setting);
  explicit Exporter(std::unique_ptr<prometheus::Exposer> exposer);
  ~Exporter();

 private:
  std::unique_ptr<prometheus::Exposer> exposer_;
};

}  // namespace safius::metrics
