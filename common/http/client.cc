#include "common/http/client.h"

#include <curl/curl.h>

#include <algorithm>
#include <array>
#include <memory>

#include "common/limits.h"
#include "common/os/interrupt.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr long kConnectSeconds = 5;
constexpr long kStallSeconds = 15;
constexpr long kStallBytesPerSecond = 1024;
constexpr long kTransferBufferBytes = 512 * kKiB;
constexpr long kContinueMilliseconds = 200;
constexpr size_t kMostIdleHandles = 32;
// An error's explanation may be longer than the reply that was asked for.
constexpr size_t kLeastReplyBytes = 64 * kKiB;

// The state of one exchange, for libcurl's callbacks.
struct Transfer {
  CURL* handle;
  const HttpRequest& request;
  size_t piece = 0;
  size_t sent_of_piece = 0;
  std::string received;
  bool is_too_long = false;

  static size_t give(char* out, size_t, size_t room, Transfer* self) {
    size_t given = 0;
    while (given < room && self->piece < self->request.body.size()) {
      const ByteView rest = self->request.body[self->piece].subspan(self->sent_of_piece);
      const size_t count = std::min(rest.size(), room - given);
      std::copy_n(rest.data(), count, out + given);
      given += count;
      self->sent_of_piece = count == rest.size() ? 0 : self->sent_of_piece + count;
      if (count == rest.size()) ++self->piece;
    }
    return given;
  }

  // libcurl starts again when a kept connection turns out to be closed.
  static int rewind(Transfer* self, curl_off_t offset, int origin) {
    if (offset != 0 || origin != SEEK_SET) return CURL_SEEKFUNC_CANTSEEK;
    self->piece = self->sent_of_piece = 0;
    return CURL_SEEKFUNC_OK;
  }

  static size_t take(const char* bytes, size_t, size_t count, Transfer* self) {
    const size_t most = std::max(self->request.most_reply_bytes, kLeastReplyBytes);
    self->is_too_long = self->received.size() + count > most;
    if (self->is_too_long) return 0;
    if (self->received.empty()) {
      curl_off_t length = 0;
      curl_easy_getinfo(self->handle, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
      self->received.reserve(std::clamp<curl_off_t>(length, 0, static_cast<curl_off_t>(most)));
    }
    self->received.append(bytes, count);
    return count;
  }

  static int poll(void*, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
    return InterruptScope::check() ? 0 : 1;
  }
};

void apply_settings(CURL* handle, const HttpClient::Settings& settings) {
  curl_easy_setopt(handle, CURLOPT_PROTOCOLS_STR, "http,https");
  curl_easy_setopt(handle, CURLOPT_PROXY, "");
  curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
  curl_easy_setopt(handle, CURLOPT_SSLVERSION, long{CURL_SSLVERSION_TLSv1_2});
  curl_easy_setopt(handle, CURLOPT_TCP_KEEPALIVE, 1L);
  curl_easy_setopt(handle, CURLOPT_CONNECTTIMEOUT, kConnectSeconds);
  curl_easy_setopt(handle, CURLOPT_LOW_SPEED_LIMIT, kStallBytesPerSecond);
  curl_easy_setopt(handle, CURLOPT_LOW_SPEED_TIME, kStallSeconds);
  curl_easy_setopt(handle, CURLOPT_EXPECT_100_TIMEOUT_MS, kContinueMilliseconds);
  curl_easy_setopt(handle, CURLOPT_BUFFERSIZE, kTransferBufferBytes);
  curl_easy_setopt(handle, CURLOPT_UPLOAD_BUFFERSIZE, kTransferBufferBytes);
  curl_easy_setopt(handle, CURLOPT_READFUNCTION, Transfer::give);
  curl_easy_setopt(handle, CURLOPT_SEEKFUNCTION, Transfer::rewind);
  curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, Transfer::take);
  curl_easy_setopt(handle, CURLOPT_XFERINFOFUNCTION, Transfer::poll);
  curl_easy_setopt(handle, CURLOPT_NOPROGRESS, 0L);
  if (!settings.ca_file.empty()) {
    curl_easy_setopt(handle, CURLOPT_CAINFO, settings.ca_file.c_str());
    curl_easy_setopt(handle, CURLOPT_CAPATH, nullptr);
  }
  if (!settings.certificate_file.empty()) {
    curl_easy_setopt(handle, CURLOPT_SSLCERT, settings.certificate_file.c_str());
    curl_easy_setopt(handle, CURLOPT_SSLKEY, settings.key_file.c_str());
    curl_easy_setopt(handle, CURLOPT_KEYPASSWD, "");  // or OpenSSL would prompt
  }
  if (!settings.region.empty()) {
    curl_easy_setopt(handle, CURLOPT_AWS_SIGV4,
                     fmt::format("aws:amz:{}:s3", settings.region).c_str());
    curl_easy_setopt(handle, CURLOPT_USERNAME, settings.access_key_id.c_str());
    curl_easy_setopt(handle, CURLOPT_PASSWORD, settings.secret_access_key.c_str());
  }
}

void apply_method(CURL* handle, const HttpRequest& request) {
  curl_off_t bytes = 0;
  for (const ByteView piece : request.body) bytes += static_cast<curl_off_t>(piece.size());
  const std::string_view method = request.method;
  curl_easy_setopt(handle, CURLOPT_HTTPGET, 1L);
  curl_easy_setopt(handle, CURLOPT_CUSTOMREQUEST, method == "DELETE" ? request.method : nullptr);
  if (method == "PUT") {
    curl_easy_setopt(handle, CURLOPT_UPLOAD, 1L);
    curl_easy_setopt(handle, CURLOPT_INFILESIZE_LARGE, bytes);
  } else if (method == "POST") {
    curl_easy_setopt(handle, CURLOPT_POST, 1L);
    curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, bytes);
  }
}

std::string reply_header(CURL* handle, const char* name) {
  curl_header* header = nullptr;
  return curl_easy_header(handle, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK ? header->value
                                                                                   : "";
}

Errc code_of(CURLcode outcome) {
  switch (outcome) {
    case CURLE_ABORTED_BY_CALLBACK:
      return Errc::kInterrupted;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CERTPROBLEM:
    case CURLE_SSL_CACERT_BADFILE:
      return Errc::kDenied;
    default:
      return Errc::kUnavailable;
  }
}

}  // namespace

HttpClient::HttpClient(Settings settings) : settings_(std::move(settings)) {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  (void)started;  // if that failed, so does every call
}

HttpClient::~HttpClient() {
  for (void* handle : idle_handles_) curl_easy_cleanup(handle);
}

void* HttpClient::take_handle() {
  {
    const std::lock_guard lock(mutex_);
    if (!idle_handles_.empty()) {
      void* const handle = idle_handles_.back();
      idle_handles_.pop_back();
      return handle;
    }
  }
  CURL* const handle = curl_easy_init();
  if (handle != nullptr) apply_settings(handle, settings_);
  return handle;
}

Result<HttpReply> HttpClient::send(const HttpRequest& request) {
  std::unique_ptr<CURL, void (*)(CURL*)> owned(take_handle(), curl_easy_cleanup);
  CURL* const handle = owned.get();
  if (handle == nullptr) return fail(Errc::kUnavailable, "libcurl cannot start");
  std::unique_ptr<curl_slist, void (*)(curl_slist*)> headers(nullptr, curl_slist_free_all);
  for (const std::string& header : request.headers) {
    headers.reset(curl_slist_append(headers.release(), header.c_str()));
  }
  Transfer transfer{handle, request};
  std::array<char, CURL_ERROR_SIZE> reason{};
  apply_method(handle, request);
  curl_easy_setopt(handle, CURLOPT_URL, request.url.c_str());
  curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(handle, CURLOPT_TIMEOUT_MS, request.timeout / std::chrono::milliseconds(1));
  curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, reason.data());
  for (const CURLoption data : {CURLOPT_READDATA, CURLOPT_SEEKDATA, CURLOPT_WRITEDATA}) {
    curl_easy_setopt(handle, data, &transfer);
  }
  const CURLcode outcome = curl_easy_perform(handle);
  curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, nullptr);
  if (transfer.is_too_long) return fail(Errc::kLimit, "the reply is longer than was asked for");
  if (outcome != CURLE_OK) {
    return fail(code_of(outcome), "{}",
                printable(reason.front() != '\0' ? reason.data() : curl_easy_strerror(outcome)));
  }
  long status = 0;
  curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &status);
  HttpReply reply{static_cast<int>(status), std::move(transfer.received),
                  reply_header(handle, "Date"), reply_header(handle, "Content-Range")};
  const std::lock_guard lock(mutex_);
  if (idle_handles_.size() < kMostIdleHandles) idle_handles_.push_back(owned.release());
  return reply;
}

}  // namespace safius
