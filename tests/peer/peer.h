#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "common/wire/channel.h"
#include "nbd_volmgr/profile.h"

// A client that holds a user's real key and misuses it. Nothing here is thread-safe.
namespace safius::peer {

Instant deadline();

// Prints "ATTEMPT<tab>accepted", or "ATTEMPT<tab>CODE<tab>MESSAGE" with the Errc as a number.
void report(std::string_view attempt, const Status& outcome);

// An authenticated connection with one call in flight at a time.
class Connection {
 public:
  static Result<Connection> open(const Profile& profile, const Peer& server);

  Status call(uint16_t method, const Message& header, Message& reply,
              std::string_view payload = {});
  // Sends a call without waiting, so that the next call() may get its answer.
  Status post(uint16_t method, const Message& header, std::string_view payload = {});

 private:
  explicit Connection(std::unique_ptr<Channel> channel) : channel_(std::move(channel)) {}

  std::unique_ptr<Channel> channel_;
  uint32_t last_id_ = 0;
};

// Starts or resumes a mount that holds no locks.
Result<MountId> attach(Connection& lhashd, const Nonce& nonce);
Status send_commit(Connection& lhashd, std::string_view signed_commit, const Receipt* receipt);
Status send_deposit(Connection& lhashd, const Receipt& receipt);
// Asks storaged to make `user` the owner of `filegroup`, as only lhashd may.
Status append_rule(const Profile& profile, FilegroupId filegroup, UserId user);

// A stream at storaged. Its steps are separate so that each can be abused.
class StoreStream {
 public:
  // As the administrator, in the filegroup `main`.
  static Result<StoreStream> open(const Profile& profile, const Nonce& nonce);
  // In no filegroup, and without a word to lhashd.
  static Result<StoreStream> open_as(UserId user, const Profile& profile, const Nonce& nonce);

  // Hands over a new random block.
  Result<BlockRef> upload(InodeNumber inode);
  // The request that an honest fileserver would make next.
  Request next_request(OperationKind kind, const BlockRef& block) const;
  Signed sign(const Request& request) const;
  Result<Signed> submit(std::string_view signed_request);
  // Makes, signs and submits the next request.
  Result<Receipt> apply(OperationKind kind, const BlockRef& block) {
    return apply({{kind, block}});
  }
  Result<Receipt> apply(std::vector<Operation> operations);

  Connection& connection() { return connection_; }
  FilegroupId filegroup() const { return filegroup_; }
  InodeNumber root() const { return root_; }

 private:
  StoreStream(UserId user, const Profile& profile, Connection connection, const Nonce& nonce)
      : user_(user), profile_(&profile), connection_(std::move(connection)), nonce_(nonce) {}

  UserId user_;
  const Profile* profile_;
  Connection connection_;
  Nonce nonce_;
  FilegroupId filegroup_{};
  InodeNumber root_{};
  uint64_t count_ = 0;
};

// `bytes` with one bit changed, `from_end` bytes before the last.
std::string flip_bit(std::string_view bytes, size_t from_end);

// Each reports its attempts and leaves the site as it found it. An error means that an honest step
// failed.
Status forge_requests(const Profile& profile);
Status forge_commits(const Profile& profile);

}  // namespace safius::peer
