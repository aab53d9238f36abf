#include "common/metrics/metrics.h"

#include <prometheus/counter.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <algorithm>
#include <atomic>
#include <cctype>
#include <map>
#include <mutex>
#include <set>
#include <string>

#include "common/metrics/collector.h"

namespace safius::metrics {

struct Series {
  prometheus::Histogram& seconds;
  const prometheus::Labels labels;
};

namespace {

prometheus::Histogram::BucketBoundaries latency_buckets() {
  return {0.00003, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30};
}

class GaugeFamilies final : public Gauges {
 public:
  void add(std::string_view name, uint64_t value, std::string_view help) override {
    prometheus::MetricFamily& family = families_[std::string(name)];
    if (family.metric.empty()) {
      family = {"safius_" + std::string(name), std::string(help), prometheus::MetricType::Gauge,
                std::vector<prometheus::ClientMetric>(1)};
    }
    family.metric[0].gauge.value += static_cast<double>(value);
  }

  void append_to(std::vector<prometheus::MetricFamily>& all) const {
    for (const auto& [name, family] : families_) all.push_back(family);
  }

 private:
  std::map<std::string, prometheus::MetricFamily> families_;
};

struct Collector final : prometheus::Collectable {
  std::vector<prometheus::MetricFamily> Collect() const override {
    GaugeFamilies gauges;
    {
      const std::lock_guard lock(sources_mutex);
      for (const auto* report : sources) (*report)(gauges);
    }
    std::vector<prometheus::MetricFamily> all = registry.Collect();
    gauges.append_to(all);
    return all;
  }

  Series& series_of(std::string_view operation) {
    if (operation.find(' ') != std::string_view::npos) operation = "unknown";
    const std::lock_guard lock(series_mutex);
    if (const auto found = series.find(operation); found != series.end()) return found->second;
    std::string label(operation);
    std::transform(label.begin(), label.end(), label.begin(),
                   [](unsigned char letter) { return static_cast<char>(std::tolower(letter)); });
    const prometheus::Labels labels = {{"operation", label}};
    return series.emplace(operation, Series{seconds.Add(labels, latency_buckets()), labels})
        .first->second;
  }

  prometheus::Family<prometheus::Counter>& counters(const char* name, const char* help) {
    return prometheus::BuildCounter().Name(name).Help(help).Register(registry);
  }

  prometheus::Registry registry;
  prometheus::Family<prometheus::Histogram>& seconds = prometheus::BuildHistogram()
                                                           .Name("safius_operation_seconds")
                                                           .Help("How long operations took")
                                                           .Register(registry);
  prometheus::Family<prometheus::Counter>& bytes =
      counters("safius_operation_bytes_total", "Data that applications read and wrote");
  prometheus::Counter& sent =
      counters("safius_sent_bytes_total", "Blocks and statements sent to peers").Add({});
  prometheus::Counter& received =
      counters("safius_received_bytes_total", "Blocks and statements received from peers").Add({});

  std::mutex series_mutex;
  std::map<std::string, Series, std::less<>> series;
  mutable std::mutex sources_mutex;
  std::set<const std::function<void(Gauges&)>*> sources;
};

// Never destroyed: threads may measure while the process exits.
const std::shared_ptr<Collector>& collector() {
  static const auto* const instance = new std::shared_ptr(std::make_shared<Collector>());
  return *instance;
}

std::atomic<bool> is_collecting = false;

}  // namespace

std::shared_ptr<prometheus::Collectable> start_collecting() {
  is_collecting = true;
  return collector();
}

Timer::Timer(std::string_view operation) {
  if (!is_collecting) return;
  series_ = &collector()->series_of(operation);
  start_ = std::chrono::steady_clock::now();
}

Timer::~Timer() {
  if (series_ == nullptr) return;
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start_;
  series_->seconds.Observe(taken.count());
}

void Timer::add_bytes(uint64_t bytes) const {
  if (series_ == nullptr) return;
  collector()->bytes.Add(series_->labels).Increment(static_cast<double>(bytes));
}

void count_sent(uint64_t bytes) {
  if (is_collecting) collector()->sent.Increment(static_cast<double>(bytes));
}

void count_received(uint64_t bytes) {
  if (is_collecting) collector()->received.Increment(static_cast<double>(bytes));
}

Source::Source(std::function<void(Gauges&)> report) : report_(std::move(report)) {
  const std::lock_guard lock(collector()->sources_mutex);
  collector()->sources.insert(&report_);
}

Source::~Source() {
  const std::lock_guard lock(collector()->sources_mutex);
  collector()->sources.erase(&report_);
}

}  // namespace safius::metrics
