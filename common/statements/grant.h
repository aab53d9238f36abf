#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "common/statements/statement.h"

namespace safius {

// storaged's signed word that a request or a rule change is durable and has taken effect. Grants
// form one chain.
struct Grant {
  PublicKey server;
  uint64_t sequence = 0;  // from 1
  Digest previous;        // of the grant before; zeros for the first
  Digest subject;         // of the request or rule change
  Digest rules;           // Rules::hash() as the subject found it

  std::string encode(const SiteId& site) const;
  // Checks the layout, that it names `server`, and that `server` signed it.
  static Result<Grant> verify(const SiteId& site, const PublicKey& server, const Signed& statement);
};

// A link of the chain: a request or rule change, and the grant for it.
struct Receipt {
  Signed subject;
  Signed grant;

  // Grant::verify(), and that the grant is for this subject.
  Result<Grant> verify(const SiteId& site, const PublicKey& server) const;

  size_t encoded_bytes() const { return 8 + subject.bytes().size() + grant.bytes().size(); }
  void write_to(ByteWriter& writer) const;
  static Result<Receipt> read_from(ByteReader& reader);
};

}  // namespace safius
