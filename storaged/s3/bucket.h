#pragma once

#include <array>
#include <atomic>
#include <functional>
#include <mutex>
#include <optional>

#include "common/http/client.h"
#include "common/os/env.h"
#include "storaged/s3/replies.h"
#include "storaged/s3/settings.h"

namespace safius::storaged {

// How long a call goes on trying.
enum class Patience : uint8_t {
  kNone,
  kBrief,  // some seconds, and only after failures that tend to pass
};

// The objects under one prefix, whose keys here lack that prefix. Thread-safe. A failure names its
// cause: kUnavailable if it tends to pass, and kDenied if somebody must mend a setting.
class Bucket {
 public:
  Bucket(const Env& env, const BucketSettings& settings);

  std::string name() const { return settings_.url.str(); }

  // After a failure the object may be there, or may yet come.
  Status put(const std::string& key, std::span<const ByteView> body, Patience patience);
  // Gives fewer bytes only where the object ends, and none if the service says that there is no
  // such key.
  Result<std::optional<std::string>> get(const std::string& key, uint64_t offset, size_t bytes);
  // A missing object is no error.
  Status remove(const std::string& key);
  // In order of key.
  Status list(const std::string& directory,
              const std::function<Status(const ListedObject&)>& visit);

  // All calls, present and future, have a few seconds from now to end.
  void hurry();
  // Why reads or writes have kept failing, if they have.
  Status fault();

 private:
  struct Trouble {
    Instant since = kNever;
    std::optional<Error> reported;
  };
  using Acceptor = std::function<Status(const HttpReply&)>;

  HttpRequest request(const char* method, const std::string& path,
                      std::span<const ByteView> body = {}) const;
  // `accept` sees every reply, and fails for one that is no answer.
  Result<HttpReply> call(const HttpRequest& request, Patience patience, const Acceptor& accept);
  Failure explain(const HttpReply& reply) const;
  Status expect_success(const HttpReply& reply) const;
  void note(const HttpRequest& request, const Result<HttpReply>& outcome);
  void pause(int failures);

  const Env env_;
  const BucketSettings settings_;
  HttpClient http_;
  std::atomic<Instant> end_ = kNever;

  std::mutex mutex_;
  std::condition_variable hurried_;
  std::array<Trouble, 2> troubles_;  // of reads, and of writes
};

}  // namespace safius::storaged
