#include "common/wire/tls.h"

#include <openssl/err.h>

#include <algorithm>
#include <array>
#include <mutex>

#include "common/limits.h"
#include "common/wire/tls_context.h"

namespace safius {
namespace {

constexpr size_t kRecordBytes = SSL3_RT_MAX_PLAIN_LENGTH;
constexpr size_t kBatchBytes = 128 * kKiB;  // of ciphertext, for one read or write of the stream

// The reader and the writer share OpenSSL's state under a mutex, which neither holds while it
// waits for the stream.
class TlsStream final : public Stream {
 public:
  TlsStream(std::unique_ptr<Stream> inner, const TlsOptions& options)
      : inner_(std::move(inner)),
        records_per_key_(options.records_per_key),
        key_check_{options.server_key} {}

  Result<PublicKey> handshake(const Identity& identity, Instant deadline) {
    ASSIGN(ssl_, make_ssl(identity, key_check_, pipe_));
    const auto step = key_check_.required ? SSL_connect : SSL_accept;
    while (true) {
      ERR_clear_error();
      const int outcome = SSL_get_error(ssl_.get(), step(ssl_.get()));
      if (outcome != SSL_ERROR_NONE && outcome != SSL_ERROR_WANT_READ) {
        Failure failure = explain_failed_handshake();
        (void)send_ciphertext(deadline);  // the alert
        return failure;
      }
      TRY(send_ciphertext(deadline));
      if (outcome == SSL_ERROR_NONE) break;
      TRY(receive_ciphertext(deadline));
    }
    if (!key_check_.shown) return fail(Errc::kDenied, "the peer showed no key");
    return *key_check_.shown;
  }

  Result<size_t> read_some(MutableBytes out, Instant deadline) override {
    while (true) {
      ASSIGN(const size_t count, decrypt(out));
      if (count > 0) return count;
      TRY(receive_ciphertext(deadline));
    }
  }

  // Small pieces share a record. Whole records are encrypted straight from the caller's bytes.
  Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
    for (ByteView piece : pieces) {
      while (!piece.empty()) {
        const ByteView part = piece.first(std::min(piece.size(), kRecordBytes - gathered_.size()));
        piece = piece.subspan(part.size());
        if (part.size() == kRecordBytes) {
          TRY(write_record(part, deadline));
          continue;
        }
        gathered_.append(chars_of(part));
        if (gathered_.size() == kRecordBytes) TRY(write_gathered(deadline));
      }
    }
    if (!gathered_.empty()) TRY(write_gathered(deadline));
    return send_ciphertext(deadline);
  }

  void shutdown() override {
    inner_->shutdown();
    const std::lock_guard lock(mutex_);
    read_status_ = fail(Errc::kUnavailable, "the connection was closed");
  }

  std::string peer_name() const override { return inner_->peer_name(); }

 private:
  Failure explain_failed_handshake() const {
    const bool key_refused = ERR_GET_REASON(ERR_peek_error()) == SSL_R_SSLV3_ALERT_BAD_CERTIFICATE;
    const std::string reason = take_openssl_error();
    if (key_check_.required && key_check_.shown && key_check_.required != key_check_.shown) {
      return wrong_server_key(*key_check_.shown, *key_check_.required);
    }
    if (key_refused) return fail(Errc::kDenied, "the client expects another server key");
    return fail(Errc::kUnsupported, "the TLS 1.3 handshake failed: {}", reason);
  }

  // Gives 0 once all the ciphertext that has arrived is used up.
  Result<size_t> decrypt(MutableBytes out) {
    const std::lock_guard lock(mutex_);
    ERR_clear_error();
    size_t done = 0;
    while (read_status_ && done < out.size()) {
      size_t count = 0;
      if (SSL_read_ex(ssl_.get(), out.data() + done, out.size() - done, &count) == 1) {
        done += count;
      } else if (SSL_get_error(ssl_.get(), 0) == SSL_ERROR_WANT_READ) {
        break;
      } else {
        read_status_ = broken();
      }
    }
    if (done == 0) TRY(read_status_);
    return done;
  }

  Status receive_ciphertext(Instant deadline) {
    ASSIGN(const size_t count, inner_->read_some(received_.span(), deadline));
    const std::lock_guard lock(mutex_);
    pipe_.inbound = received_.view().first(count);
    return {};
  }

  Status write_gathered(Instant deadline) {
    Status written = write_record(bytes_of(gathered_), deadline);
    gathered_.clear();
    return written;
  }

  Status write_record(ByteView plaintext, Instant deadline) {
    ASSIGN(const size_t waiting_bytes, encrypt(plaintext));
    return waiting_bytes < kBatchBytes ? Status() : send_ciphertext(deadline);
  }

  Result<size_t> encrypt(ByteView plaintext) {
    const std::lock_guard lock(mutex_);
    const bool key_is_spent = ++records_written_ % records_per_key_ == 0;
    if (key_is_spent && SSL_key_update(ssl_.get(), SSL_KEY_UPDATE_NOT_REQUESTED) != 1) {
      return broken();
    }
    size_t count = 0;
    if (SSL_write_ex(ssl_.get(), plaintext.data(), plaintext.size(), &count) != 1) return broken();
    return pipe_.outbound.size();
  }

  Status send_ciphertext(Instant deadline) {
    sending_.clear();
    {
      const std::lock_guard lock(mutex_);
      sending_.swap(pipe_.outbound);
    }
    if (sending_.empty()) return {};
    return inner_->write_all(std::array{bytes_of(sending_)}, deadline);
  }

  static Failure broken() {
    return fail(Errc::kUnavailable, "the TLS connection broke: {}", take_openssl_error());
  }

  std::unique_ptr<Stream> inner_;

  Buffer received_{kBatchBytes};  // the reader's

  // The writer's.
  std::string gathered_;
  std::string sending_;
  uint64_t records_written_ = 0;
  uint64_t records_per_key_;

  std::mutex mutex_;
  KeyCheck key_check_;
  CipherPipe pipe_;
  SslPointer ssl_;
  Status read_status_;
};

}  // namespace

Result<SecureStream> start_tls(std::unique_ptr<Stream> stream, const Identity& identity,
                               const TlsOptions& options, Instant deadline) {
  auto tls = std::make_unique<TlsStream>(std::move(stream), options);
  ASSIGN(const PublicKey peer, tls->handshake(identity, deadline));
  return SecureStream{std::move(tls), peer};
}

Failure wrong_server_key(const PublicKey& shown, const PublicKey& pinned) {
  return fail(Errc::kDenied,
              "wrong server key: it shows {} but {} is pinned; check the endpoint and the key",
              shown.hex(), pinned.hex());
}

}  // namespace safius
