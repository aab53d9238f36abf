#pragma once

#include <mutex>
#include <span>
#include <string>
#include <vector>

#include "common/bytes.h"
#include "common/os/clock.h"
#include "common/result.h"

namespace safius {

struct HttpRequest {
  const char* method = "GET";
  std::string url;
  std::vector<std::string> headers;  // each "Name: value"
  std::span<const ByteView> body;    // of a PUT or a POST
  size_t most_reply_bytes = 0;
  Duration timeout{};  // for the whole exchange; with none, only a stall ends it
};

struct HttpReply {
  int status = 0;
  std::string body;
  std::string date;
  std::string content_range;
};

// Calls to servers that the operator named, over connections that are kept. It follows no redirect
// and uses no proxy. Thread-safe.
class HttpClient {
 public:
  struct Settings {
    std::string ca_file;  // empty for the system's authorities
    std::string certificate_file;
    std::string key_file;
    // With these, requests are signed for S3.
    std::string region;
    std::string access_key_id;
    std::string secret_access_key;
  };

  explicit HttpClient(Settings settings);
  ~HttpClient();

  // Any status is a reply. kUnavailable if there is none, kDenied if a certificate is at fault,
  // and kLimit for a reply that is too long. Honours InterruptScope, within a second.
  Result<HttpReply> send(const HttpRequest& request);

 private:
  void* take_handle();

  const Settings settings_;
  std::mutex mutex_;
  std::vector<void*> idle_handles_;
};

}  // namespace safius
