#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <future>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/ledger/rules.h"
#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "common/wire/rpc_client.h"
#include "common/wire/storage.pb.h"
#include "storaged/server.h"
#include "tests/support/faulty_disk.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::storaged {

using testing::fails_with;
using testing::FaultyDisk;
using testing::must;
using Outcome = storage::LoadReply::Outcome;

inline constexpr SiteId kSite{{1, 2, 3}};
inline constexpr FilegroupId kMain{1};
inline constexpr InodeNumber kInode{7};
inline constexpr UserId kAlice{1};  // writes kMain
inline constexpr UserId kBob{2};    // writes kMain
inline constexpr UserId kCarol{3};  // reads kMain

struct TestBlock {
  explicit TestBlock(std::string contents);
  std::string bytes;
  Address address;
};
using Blocks = std::vector<TestBlock>;
using Operations = std::vector<Operation>;

// Every call gives new contents.
Blocks make_blocks(size_t count, size_t size);
Operations stores(const Blocks& blocks, InodeNumber inode = kInode, FilegroupId filegroup = kMain);
Operations frees(const Blocks& blocks, InodeNumber inode = kInode, FilegroupId filegroup = kMain);
Identity identity_of(UserId user);
const Identity& lhashd_identity();

// One connection, with the state of a stream.
class Client {
 public:
  using Reply = std::future<Result<Frame>>;

  Client(std::unique_ptr<Stream> connection, Identity identity);

  Reply start(uint16_t method, const Message& header, std::string payload = {});
  template <typename Answer>
  Result<Answer> call(uint16_t method, const Message& header, std::string payload = {}) {
    return finish<Answer>(start(method, header, std::move(payload)));
  }
  template <typename Answer>
  static Result<Answer> finish(Reply reply) {
    ASSIGN(const Frame frame, reply.get());
    Answer answer;
    TRY(frame.parse(answer));
    return answer;
  }

  // Takes the stream's count from the reply.
  Result<storage::OpenStreamReply> open(UserId user, Nonce nonce, uint64_t cited = 0);
  Reply start_store(const Blocks& blocks);
  Status store(const Blocks& blocks);
  Request next(Operations operations) const;
  Signed sign(const Request& request) const;
  Reply start_request(const Signed& request);
  Result<Grant> send(const Signed& request);
  // next(), sign() and send().
  Result<Grant> request(Operations operations);
  // store(), and a request for those blocks.
  Result<Grant> put(const Blocks& blocks);

  // Fails the test if a found block has other bytes, unless `altered` is there to count them.
  std::vector<Outcome> load(const Blocks& blocks, size_t* altered = nullptr);
  size_t count(const Blocks& blocks, Outcome outcome);
  bool has(const Blocks& blocks);
  bool lacks(const Blocks& blocks);

  uint64_t space(uint64_t wanted, bool reclaim = false);
  storage::StatusReply status();
  uint64_t head();
  Result<storage::CompactReply> compact();

  Request stream;  // the user, signer, nonce and next count

 private:
  Identity identity_;
  RpcClient rpc_;
};

// The system's clock, which a test can move on.
class SkippingClock final : public Clock {
 public:
  void skip(std::chrono::seconds time) { skipped_seconds_ += time.count(); }

  Instant now() override { return system_clock().now() + skipped(); }
  WallTime wall_time() override { return {system_clock().wall_time().seconds + skipped_seconds_}; }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    system_clock().wait_until(condition, lock, deadline == kNever ? kNever : deadline - skipped());
  }
  void sleep_for(Duration duration) override { system_clock().sleep_for(duration); }

 private:
  Duration skipped() const { return std::chrono::seconds(skipped_seconds_); }
  std::atomic<int64_t> skipped_seconds_ = 0;
};

// A server on a FaultyDisk, with small packs and no background compaction.
struct Site {
  Site();

  Status try_start();
  // Starts the server and connects `alice` with a stream. The first time, it sets up the users.
  void start();
  // The files may then be changed directly.
  void stop();
  void restart();
  // Stops with no further write, and keeps that share of what was not synced.
  void crash(double survival = 0, uint64_t seed = 0);

  Result<std::unique_ptr<Client>> connect(const Identity& identity) const;
  std::unique_ptr<Client> open(UserId user, uint8_t nonce) const;
  Result<Grant> append_rule(const RuleChange& change) const;
  Grant change_rules(std::vector<RuleEdit> edits);

  std::vector<std::filesystem::path> packs() const;
  uint64_t pack_bytes() const;
  void delete_index() const;

  testing::TempDir directory;
  FaultyDisk disk;
  SkippingClock clock;
  Config config;
  Rules rules{kSite};
  std::unique_ptr<Server> server;
  std::unique_ptr<Client> alice;
};

class SiteTest : public ::testing::Test, public Site {};

// Stops the first thread that reaches one kind of action on a pack, until open().
class Gate {
 public:
  Gate(FaultyDisk& disk, FaultyDisk::Action action);
  ~Gate() { open(); }

  void wait_for_arrival();
  void open();
  size_t arrivals() const;

 private:
  struct State;
  std::shared_ptr<State> state_;
};

// Makes one kind of action fail on every path that contains `part`.
void fail_action(FaultyDisk& disk, FaultyDisk::Action action, Errc code, std::string part);
std::string contents_of(const std::filesystem::path& path);
void flip_byte(const std::filesystem::path& path, uint64_t offset);
Grant grant_of(std::string_view bytes);

}  // namespace safius::storaged
