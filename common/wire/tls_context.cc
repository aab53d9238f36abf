#include "common/wire/tls_context.h"

#include <openssl/err.h>
#include <openssl/x509.h>

#include <algorithm>

namespace safius {
namespace {

using KeyPointer = std::unique_ptr<EVP_PKEY, OpenSslFree<EVP_PKEY_free>>;
using CertificatePointer = std::unique_ptr<X509, OpenSslFree<X509_free>>;
using ContextPointer = std::unique_ptr<SSL_CTX, OpenSslFree<SSL_CTX_free>>;

constexpr const char* kCipherSuites =
    "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256";
constexpr long kMaxCertificateBytes = 4096;

CertificatePointer make_certificate(EVP_PKEY* key) {
  CertificatePointer certificate(X509_new());
  if (!certificate) return nullptr;
  X509* const x509 = certificate.get();
  X509_NAME* const name = X509_get_subject_name(x509);
  const bool made =
      X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, bytes_of("safius").data(), -1, -1, 0) &&
      X509_set_issuer_name(x509, name) && ASN1_INTEGER_set(X509_get_serialNumber(x509), 1) &&
      ASN1_TIME_set_string(X509_getm_notBefore(x509), "700101000000Z") &&
      ASN1_TIME_set_string(X509_getm_notAfter(x509), "99991231235959Z") &&
      X509_set_pubkey(x509, key) && X509_sign(x509, key, nullptr) > 0;
  return made ? std::move(certificate) : nullptr;
}

std::optional<PublicKey> key_of(const X509* certificate) {
  const EVP_PKEY* key = X509_get0_pubkey(certificate);
  PublicKey raw_key;
  size_t size = PublicKey::kSize;
  if (key == nullptr || EVP_PKEY_get_id(key) != EVP_PKEY_ED25519 ||
      EVP_PKEY_get_raw_public_key(key, raw_key.bytes.data(), &size) != 1) {
    return std::nullopt;
  }
  return raw_key;
}

// Replaces chain validation. OpenSSL still checks the handshake's signature against the key.
int check_key(X509_STORE_CTX* store, void* argument) {
  auto& check = *static_cast<KeyCheck*>(argument);
  check.shown = key_of(X509_STORE_CTX_get0_cert(store));
  if (check.shown && (!check.required || check.required == check.shown)) return 1;
  X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
  return 0;
}

bool set_policy(SSL_CTX* context, KeyCheck& check) {
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_cert_verify_callback(context, check_key, &check);
  SSL_CTX_set_max_cert_list(context, kMaxCertificateBytes);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_mode(context, SSL_MODE_NO_AUTO_CHAIN);
  return SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
         SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) &&
         SSL_CTX_set_num_tickets(context, 0) && SSL_CTX_set_ciphersuites(context, kCipherSuites) &&
         SSL_CTX_set1_groups_list(context, "X25519") &&
         SSL_CTX_set1_sigalgs_list(context, "ed25519");
}

bool set_identity(SSL_CTX* context, const Identity& identity) {
  const ByteView secret = identity.signing_secret();
  const KeyPointer key(
      EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr, secret.data(), secret.size()));
  if (!key) return false;
  const CertificatePointer certificate = make_certificate(key.get());
  return certificate && SSL_CTX_use_certificate(context, certificate.get()) == 1 &&
         SSL_CTX_use_PrivateKey(context, key.get()) == 1;
}

int read_pipe(BIO* bio, char* out, size_t size, size_t* count) {
  ByteView& inbound = static_cast<CipherPipe*>(BIO_get_data(bio))->inbound;
  BIO_clear_retry_flags(bio);
  *count = std::min(size, inbound.size());
  if (*count == 0) {
    BIO_set_retry_read(bio);
    return 0;
  }
  std::memcpy(out, inbound.data(), *count);
  inbound = inbound.subspan(*count);
  return 1;
}

int write_pipe(BIO* bio, const char* bytes, size_t size, size_t* count) {
  static_cast<CipherPipe*>(BIO_get_data(bio))->outbound.append(bytes, size);
  *count = size;
  return 1;
}

long control_pipe(BIO* /*bio*/, int command, long /*number*/, void* /*pointer*/) {
  return command == BIO_CTRL_FLUSH ? 1 : 0;
}

const BIO_METHOD* pipe_method() {
  static const BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "safius pipe");
    INVARIANT(made != nullptr);
    BIO_meth_set_read_ex(made, read_pipe);
    BIO_meth_set_write_ex(made, write_pipe);
    BIO_meth_set_ctrl(made, control_pipe);
    return made;
  }();
  return method;
}

}  // namespace

Result<SslPointer> make_ssl(const Identity& identity, KeyCheck& check, CipherPipe& pipe) {
  // nbdkit may exit while our threads still use OpenSSL.
  OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, nullptr);
  const ContextPointer context(SSL_CTX_new(TLS_method()));
  const bool ready =
      context && set_policy(context.get(), check) && set_identity(context.get(), identity);
  SslPointer ssl(ready ? SSL_new(context.get()) : nullptr);
  BIO* const bio = ssl ? BIO_new(pipe_method()) : nullptr;
  if (bio == nullptr) return fail(Errc::kIo, "cannot set up TLS: {}", take_openssl_error());
  BIO_set_data(bio, &pipe);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl.get(), bio, bio);
  return ssl;
}

std::string take_openssl_error() {
  const char* reason = ERR_reason_error_string(ERR_peek_error());
  ERR_clear_error();
  return reason != nullptr ? reason : "the peer ended the session";
}

}  // namespace safius
