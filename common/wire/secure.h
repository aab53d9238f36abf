#pragma once

#include <functional>
#include <memory>

#include "common/crypto/identity.h"
#include "common/ids.h"
#include "common/os/env.h"
#include "common/result.h"

// Authenticates both ends of a stream by pinned keys: TLS 1.3 over TCP, and a signed challenge over
// a Unix socket. Both also agree on the site and the protocol version.
namespace safius {

struct Credentials {
  SiteId site;
  Identity identity;
};

// A server as a client knows it.
struct Peer {
  std::string name;                 // "storaged" or "lhashd", for messages
  std::vector<Endpoint> endpoints;  // tried in order
  PublicKey key;
};

// kUnavailable if no endpoint answers. kDenied or kUnsupported, saying why, if the server's key,
// site or version is not the expected one or the server refuses ours.
Result<std::unique_ptr<Stream>> connect_secure(const Env& env, const Credentials& self,
                                               const Peer& server, Instant deadline);

struct SecureStream {
  std::unique_ptr<Stream> stream;
  PublicKey peer;
};

// `admit` sees a key once the peer has proved that it holds it. Its error goes to the peer.
Result<SecureStream> accept_secure(const Env& env, const Credentials& self,
                                   std::unique_ptr<Stream> stream, Endpoint::Kind kind,
                                   const std::function<Status(const PublicKey&)>& admit,
                                   Instant deadline);

}  // namespace safius
