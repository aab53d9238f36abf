#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/statements/statement.h"

namespace safius {

// One reference from an inode to a block.
struct BlockRef {
  static constexpr size_t kEncodedBytes = 48;

  Address address;
  uint32_t size = 0;
  InodeNumber inode{};
  FilegroupId filegroup{};

  void write_to(ByteWriter& writer) const;
  static BlockRef read_from(ByteReader& reader);
  friend bool operator==(const BlockRef&, const BlockRef&) = default;
};

enum class OperationKind : uint8_t { kStore = 1, kFree = 2 };

struct Operation {
  OperationKind kind = OperationKind::kStore;
  BlockRef block;

  friend bool operator==(const Operation&, const Operation&) = default;
};

// A fileserver's signed batch of stores and frees. The operations of one stream, which is a user
// and a nonce, are counted from 0 with no gaps, so each applies at most once.
struct Request {
  UserId user{};
  PublicKey signer;  // the user's own key, or one that the user delegated to
  Nonce nonce;
  uint64_t first_count = 0;
  std::vector<Operation> operations;  // 1 to kMaxBatchOperations; sizes 1 to kMaxBlockBytes

  uint64_t next_count() const { return first_count + operations.size(); }

  std::string encode(const SiteId& site) const;
  // Checks the layout alone.
  static Result<Request> decode(const SiteId& site, std::string_view body);
  // Checks the layout and that `signer` signed it. Whether `signer` may act for `user` is for the
  // Rules to say.
  static Result<Request> verify(const SiteId& site, const Signed& statement);
};

}  // namespace safius
