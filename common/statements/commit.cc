#include "common/statements/commit.h"

#include <limits>

#include "common/limits.h"

namespace safius {
namespace {

constexpr size_t kFixedCommitBytes = 4 + PublicKey::kSize + Nonce::kSize + 8 + 4 + 4;
constexpr size_t kChangeBytes = 8 + 1 + 4 + 8 + 2 * Address::kSize + 4;
// More than a message has room for: each receipt takes over 256 bytes.
constexpr size_t kMaxGrants = kMaxLhashPayloadBytes / 256;

Failure malformed_commit(std::string_view cause) {
  return fail(Errc::kInvalid, "malformed commit: {}", cause);
}

InodeChange read_change(ByteReader& reader) {
  return {reader.get<InodeNumber>(), reader.get<InodeState>(), reader.get<FilegroupId>(),
          reader.get<uint64_t>(),    reader.get<Address>(),    reader.get<Address>(),
          reader.get<uint32_t>()};
}

Status check_change(const InodeChange& change, InodeNumber previous) {
  const auto refuse = [&](std::string_view cause) {
    return malformed_commit(fmt::format("inode {} {}", raw(change.inode), cause));
  };
  if (change.inode <= previous) return refuse("is out of order");
  if (change.filegroup == FilegroupId{}) return refuse("has no filegroup");
  if (change.old_incarnation == std::numeric_limits<uint64_t>::max()) {
    return refuse("has no incarnation left");
  }
  if (change.old_incarnation == 0 && change.old_address != Address{}) {
    return refuse("is new, yet has an old block");
  }
  switch (change.state) {
    case InodeState::kLive:
    case InodeState::kOrphan:
      if (change.new_size > 0 && change.new_size <= kMaxBlockBytes) return {};
      return refuse("has a block of an impossible size");
    case InodeState::kDeleted:
      if (change.new_size == 0 && change.new_address == Address{}) return {};
      return refuse("is deleted, yet has a new block");
  }
  return refuse("has an unknown state");
}

}  // namespace

std::string Commit::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kCommit, site,
                                   kFixedCommitBytes + grants.size() * Digest::kSize +
                                       changes.size() * kChangeBytes + Signature::kSize);
  writer.put(user).put(signer).put(nonce).put(txid).put(static_cast<uint32_t>(grants.size()));
  for (const Digest& grant : grants) writer.put(grant);
  writer.put(static_cast<uint32_t>(changes.size()));
  for (const InodeChange& change : changes) {
    writer.put(change.inode).put(change.state).put(change.filegroup).put(change.old_incarnation);
    writer.put(change.old_address).put(change.new_address).put(change.new_size);
  }
  return writer.take();
}

Result<Commit> Commit::verify(const SiteId& site, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kCommit, site));
  Commit commit{reader.get<UserId>(), reader.get<PublicKey>(), reader.get<Nonce>(),
                reader.get<uint64_t>()};
  commit.grants.resize(reader.get_count(Digest::kSize, kMaxGrants));
  for (Digest& grant : commit.grants) grant = reader.get<Digest>();
  commit.changes.resize(reader.get_count(kChangeBytes, kMaxCommitInodes));
  InodeNumber previous{};
  for (InodeChange& change : commit.changes) {
    change = read_change(reader);
    TRY(check_change(change, std::exchange(previous, change.inode)));
  }
  if (!reader.finished()) {
    return malformed_commit(
        fmt::format("its length is wrong, or it changes more than {} inodes", kMaxCommitInodes));
  }
  if (commit.user == UserId{} || commit.txid == 0)
    return malformed_commit("it lacks its user or txid");
  TRY(statement.check_signature(commit.signer, "commit"));
  return commit;
}

}  // namespace safius
