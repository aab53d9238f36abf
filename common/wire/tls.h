#pragma once

#include <cstdint>
#include <memory>
#include <optional>

#include "common/wire/secure.h"

namespace safius {

struct TlsOptions {
  // A client names the server's key. A server leaves this empty, and learns the client's.
  std::optional<PublicKey> server_key;
  // RFC 8446 allows AES-GCM about 2^24.5 records under one key.
  uint64_t records_per_key = uint64_t{1} << 23;
};

// Runs a TLS 1.3 handshake over `stream`, in which both ends prove an Ed25519 key. kDenied if the
// server's key is not the one named, and kUnsupported if the peer does not speak our TLS.
Result<SecureStream> start_tls(std::unique_ptr<Stream> stream, const Identity& identity,
                               const TlsOptions& options, Instant deadline);

// The error for a server that shows another key than the pinned one.
Failure wrong_server_key(const PublicKey& shown, const PublicKey& pinned);

}  // namespace safius
