#include "common/statements/request.h"

#include "common/limits.h"

namespace safius {
namespace {

constexpr size_t kFixedBytes = 4 + PublicKey::kSize + Nonce::kSize + 8 + 4;
constexpr size_t kOperationBytes = 1 + BlockRef::kEncodedBytes;

Failure malformed(std::string_view cause) {
  return fail(Errc::kInvalid, "malformed request: {}", cause);
}

Status check_operation(const Operation& operation) {
  if (operation.kind != OperationKind::kStore && operation.kind != OperationKind::kFree) {
    return malformed(fmt::format("unknown operation {}", raw(operation.kind)));
  }
  const BlockRef& block = operation.block;
  if (block.size == 0 || block.size > kMaxBlockBytes) {
    return malformed(fmt::format("a block size of {} is not 1 to {}", block.size, kMaxBlockBytes));
  }
  if (block.inode == InodeNumber{} || block.filegroup == FilegroupId{}) {
    return malformed("an operation lacks its inode or filegroup");
  }
  return {};
}

}  // namespace

void BlockRef::write_to(ByteWriter& writer) const {
  writer.put(address).put(size).put(inode).put(filegroup);
}

BlockRef BlockRef::read_from(ByteReader& reader) {
  return {reader.get<Address>(), reader.get<uint32_t>(), reader.get<InodeNumber>(),
          reader.get<FilegroupId>()};
}

std::string Request::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(
      Kind::kRequest, site, kFixedBytes + operations.size() * kOperationBytes + Signature::kSize);
  writer.put(user).put(signer).put(nonce).put(first_count);
  writer.put(static_cast<uint32_t>(operations.size()));
  for (const Operation& operation : operations)
    operation.block.write_to(writer.put(operation.kind));
  return writer.take();
}

Result<Request> Request::decode(const SiteId& site, std::string_view body) {
  ByteReader reader(body);
  TRY(read_preamble(reader, Kind::kRequest, site));
  Request request{reader.get<UserId>(), reader.get<PublicKey>(), reader.get<Nonce>(),
                  reader.get<uint64_t>()};
  request.operations.resize(reader.get_count(kOperationBytes, kMaxBatchOperations));
  for (Operation& operation : request.operations) {
    operation = {reader.get<OperationKind>(), BlockRef::read_from(reader)};
    TRY(check_operation(operation));
  }
  if (!reader.finished() || request.operations.empty()) {
    return malformed(
        fmt::format("it must hold 1 to {} operations and nothing more", kMaxBatchOperations));
  }
  if (request.user == UserId{}) return malformed("it names no user");
  if (request.next_count() < request.first_count) return malformed("its counts overflow");
  return request;
}

Result<Request> Request::verify(const SiteId& site, const Signed& statement) {
  ASSIGN(Request request, decode(site, statement.body()));
  TRY(statement.check_signature(request.signer, "request"));
  return request;
}

}  // namespace safius
