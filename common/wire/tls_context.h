#pragma once

#include <openssl/ssl.h>

#include <memory>
#include <optional>
#include <string>

#include "common/crypto/identity.h"
#include "common/result.h"

namespace safius {

template <auto free_function>
struct OpenSslFree {
  void operator()(auto* object) const { free_function(object); }
};
using SslPointer = std::unique_ptr<SSL, OpenSslFree<SSL_free>>;

// A certificate only carries a key: its names, dates and issuer are never looked at.
struct KeyCheck {
  std::optional<PublicKey> required;  // if empty, any Ed25519 key passes
  std::optional<PublicKey> shown;     // proved only once the handshake has succeeded
};

// What OpenSSL reads and writes in place of a socket, so that it never waits.
struct CipherPipe {
  ByteView inbound;
  std::string outbound;
};

// One connection's TLS state. `check` and `pipe` must outlive it.
Result<SslPointer> make_ssl(const Identity& identity, KeyCheck& check, CipherPipe& pipe);

// Describes and clears this thread's OpenSSL error.
std::string take_openssl_error();

}  // namespace safius
