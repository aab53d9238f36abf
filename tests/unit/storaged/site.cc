#include "tests/unit/storaged/site.h"

#include <atomic>
#include <random>

#include "common/crypto/hash.h"
#include "common/log.h"
#include "common/wire/secure.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

const Identity& server_identity() {
  static const Identity identity(SymmetricKey{{200}});
  return identity;
}

Operations operations_on(const Blocks& blocks, OperationKind kind, InodeNumber inode,
                         FilegroupId filegroup) {
  Operations operations;
  for (const TestBlock& block : blocks) {
    operations.push_back(
        {kind, {block.address, static_cast<uint32_t>(block.bytes.size()), inode, filegroup}});
  }
  return operations;
}

}  // namespace

TestBlock::TestBlock(std::string contents) : bytes(std::move(contents)) {
  const ByteView view = bytes_of(bytes);
  address = addresses_of(kSite, {&view, 1}).front();
}

Blocks make_blocks(size_t count, size_t size) {
  static std::atomic<uint64_t> next_seed = 1;
  std::mt19937_64 random(next_seed++);
  Blocks blocks;
  for (size_t i = 0; i < count; ++i) {
    std::string bytes(size + 8, '\0');
    for (size_t at = 0; at < size; at += 8) {
      const uint64_t word = random();
      std::memcpy(&bytes[at], &word, 8);
    }
    blocks.emplace_back(bytes.substr(0, size));
  }
  return blocks;
}

Operations stores(const Blocks& blocks, InodeNumber inode, FilegroupId filegroup) {
  return operations_on(blocks, OperationKind::kStore, inode, filegroup);
}

Operations frees(const Blocks& blocks, InodeNumber inode, FilegroupId filegroup) {
  return operations_on(blocks, OperationKind::kFree, inode, filegroup);
}

Identity identity_of(UserId user) {
  return Identity(SymmetricKey{{static_cast<uint8_t>(raw(user))}});
}

const Identity& lhashd_identity() {
  static const Identity identity(SymmetricKey{{201}});
  return identity;
}

Grant grant_of(std::string_view bytes) {
  return must(Grant::verify(kSite, server_identity().public_key(), must(Signed::parse(bytes))));
}

Client::Client(std::unique_ptr<Stream> connection, Identity identity)
    : identity_(std::move(identity)),
      rpc_(system_env(), std::move(connection), kMaxStoragePayloadBytes,
           {[](const Frame&) {}, [](const Error&) {}}) {}

Client::Reply Client::start(uint16_t method, const Message& header, std::string payload) {
  const auto promise = std::make_shared<std::promise<Result<Frame>>>();
  Reply reply = promise->get_future();
  if (!rpc_.start(method, header, Payload::of(std::move(payload)),
                  [promise](Result<Frame> frame) { promise->set_value(std::move(frame)); })) {
    promise->set_value(fail(Errc::kUnavailable, "the connection is broken"));
  }
  return reply;
}

Result<storage::OpenStreamReply> Client::open(UserId user, Nonce nonce, uint64_t cited) {
  storage::OpenStreamCall header;
  header.set_nonce(nonce.str());
  header.set_cited_sequence(cited);
  ASSIGN(auto reply, call<storage::OpenStreamReply>(storage::OPEN_STREAM, header));
  stream = {user, identity_.public_key(), nonce};
  if (!reply.last_request().empty()) {
    stream.first_count =
        must(Request::verify(kSite, must(Signed::parse(reply.last_request())))).next_count();
  }
  return reply;
}

Client::Reply Client::start_store(const Blocks& blocks) {
  storage::StoreCall header;
  std::string payload;
  for (const TestBlock& block : blocks) {
    *header.mutable_addresses() += block.address.str();
    header.add_sizes(static_cast<uint32_t>(block.bytes.size()));
    payload += block.bytes;
  }
  return start(storage::STORE, header, std::move(payload));
}

Status Client::store(const Blocks& blocks) {
  TRY(finish<storage::StoreReply>(start_store(blocks)));
  return {};
}

Request Client::next(Operations operations) const {
  Request request = stream;
  request.operations = std::move(operations);
  return request;
}

Signed Client::sign(const Request& request) const {
  return Signed::sign(request.encode(kSite), identity_);
}

Client::Reply Client::start_request(const Signed& request) {
  return start(storage::REQUEST, storage::RequestCall(), std::string(request.bytes()));
}

Result<Grant> Client::send(const Signed& request) {
  ASSIGN(const auto reply, finish<storage::RequestReply>(start_request(request)));
  const Grant grant = grant_of(reply.grant());
  EXPECT_EQ(grant.subject, request.digest());
  return grant;
}

Result<Grant> Client::request(Operations operations) {
  const Request batch = next(std::move(operations));
  ASSIGN(const Grant grant, send(sign(batch)));
  stream.first_count = batch.next_count();
  return grant;
}

Result<Grant> Client::put(const Blocks& blocks) {
  TRY(store(blocks));
  return request(stores(blocks));
}

std::vector<Outcome> Client::load(const Blocks& blocks, size_t* altered) {
  storage::LoadCall header;
  for (const TestBlock& block : blocks) *header.mutable_addresses() += block.address.str();
  const Frame frame = must(start(storage::LOAD, header).get());
  storage::LoadReply reply;
  must(frame.parse(reply));
  ByteReader payload(frame.payload.view());
  std::vector<Outcome> outcomes;
  for (int i = 0; i < reply.outcomes_size(); ++i) {
    outcomes.push_back(reply.outcomes(i));
    const std::string_view bytes = chars_of(payload.take(reply.sizes(i)));
    if (reply.outcomes(i) != storage::LoadReply::FOUND || bytes == blocks.at(i).bytes) continue;
    if (altered == nullptr) throw std::runtime_error("a block came back with other bytes");
    ++*altered;
  }
  EXPECT_TRUE(payload.finished());
  EXPECT_EQ(outcomes.size(), blocks.size());
  return outcomes;
}

size_t Client::count(const Blocks& blocks, Outcome outcome) {
  const std::vector<Outcome> outcomes = load(blocks);
  return std::count(outcomes.begin(), outcomes.end(), outcome);
}

bool Client::has(const Blocks& blocks) {
  return count(blocks, storage::LoadReply::FOUND) == blocks.size();
}

bool Client::lacks(const Blocks& blocks) {
  return count(blocks, storage::LoadReply::UNKNOWN_BLOCK) == blocks.size();
}

uint64_t Client::space(uint64_t wanted, bool reclaim) {
  storage::SpaceCall header;
  header.set_wanted_bytes(wanted);
  header.set_reclaim(reclaim);
  return must(call<storage::SpaceReply>(storage::SPACE, header)).allowance_bytes();
}

storage::StatusReply Client::status() {
  return must(call<storage::StatusReply>(storage::STATUS, storage::StatusCall()));
}

uint64_t Client::head() {
  const std::string grant = status().head_grant();
  return grant.empty() ? 0 : grant_of(grant).sequence;
}

Result<storage::CompactReply> Client::compact() {
  return call<storage::CompactReply>(storage::COMPACT, storage::CompactCall());
}

Site::Site()
    : config{kSite,
             server_identity(),
             lhashd_identity().public_key(),
             directory / "data",
             {{Endpoint::Kind::kUnix, directory / "socket"}}} {
  log::to_callback([](log::Level, std::string_view) {});
  config.pack_bytes = 64 * kKiB;
  config.upkeep_interval = std::chrono::hours(24);
}

Status Site::try_start() {
  ASSIGN(server, Server::start({disk, system_network(), clock, system_random()}, config));
  return {};
}

void Site::start() {
  must(try_start());
  if (rules.incarnation() == 0) {
    std::vector<RuleEdit> edits;
    for (const UserId user : {kAlice, kBob, kCarol}) {
      edits.push_back(RuleEdit::add_signer(identity_of(user).public_key(), user, 0));
      edits.push_back(
          RuleEdit::set_access(kMain, user, user == kCarol ? Access::kRead : Access::kWrite));
    }
    change_rules(std::move(edits));
  }
  alice = open(kAlice, 1);
}

void Site::stop() {
  alice.reset();
  server.reset();
  disk.settle();
}

void Site::restart() {
  stop();
  start();
}

void Site::crash(double survival, uint64_t seed) {
  disk.cut_power_after(0);
  alice.reset();
  server.reset();
  disk.restore_power(survival, seed);
}

Result<std::unique_ptr<Client>> Site::connect(const Identity& identity) const {
  ASSIGN(auto stream,
         connect_secure(system_env(), {kSite, identity},
                        {"storaged", server->endpoints(), server_identity().public_key()}, kNever));
  return std::make_unique<Client>(std::move(stream), identity);
}

std::unique_ptr<Client> Site::open(UserId user, uint8_t nonce) const {
  std::unique_ptr<Client> client = must(connect(identity_of(user)));
  must(client->open(user, Nonce{{nonce}}));
  return client;
}

Result<Grant> Site::append_rule(const RuleChange& change) const {
  storage::AppendRuleCall header;
  header.set_rule_change(
      std::string(Signed::sign(change.encode(kSite), lhashd_identity()).bytes()));
  ASSIGN(const auto lhashd, connect(lhashd_identity()));
  ASSIGN(const auto reply, lhashd->call<storage::AppendRuleReply>(storage::APPEND_RULE, header));
  return grant_of(reply.grant());
}

Grant Site::change_rules(std::vector<RuleEdit> edits) {
  const RuleChange change = rules.propose(std::move(edits));
  const Grant grant = must(append_rule(change));
  must(rules.apply(change));
  return grant;
}

std::vector<fs::path> Site::packs() const {
  std::vector<fs::path> paths;
  for (const auto& entry : fs::directory_iterator(config.data_dir + "/packs")) {
    paths.push_back(entry.path());
  }
  std::sort(paths.begin(), paths.end());
  return paths;
}

uint64_t Site::pack_bytes() const {
  uint64_t bytes = 0;
  for (const fs::path& pack : packs()) bytes += fs::file_size(pack);
  return bytes;
}

void Site::delete_index() const { fs::remove_all(config.data_dir + "/index"); }

struct Gate::State {
  std::promise<void> arrival;
  std::promise<void> opening;
  std::once_flag opened;
  std::atomic<size_t> arrivals = 0;
};

Gate::Gate(FaultyDisk& disk, FaultyDisk::Action action) : state_(std::make_shared<State>()) {
  disk.set_hook([state = state_, action](FaultyDisk::Action actual, const std::string& path) {
    if (actual == action && path.ends_with(".pack") && state->arrivals++ == 0) {
      state->arrival.set_value();
      state->opening.get_future().wait();
    }
    return Status();
  });
}

void Gate::wait_for_arrival() { state_->arrival.get_future().wait(); }

void Gate::open() {
  std::call_once(state_->opened, [&] { state_->opening.set_value(); });
}

size_t Gate::arrivals() const { return state_->arrivals; }

void fail_action(FaultyDisk& disk, FaultyDisk::Action action, Errc code, std::string part) {
  disk.set_hook([=, part = std::move(part)](FaultyDisk::Action actual, const std::string& path) {
    if (actual != action || path.find(part) == std::string::npos) return Status();
    return Status(fail(code, "planted failure"));
  });
}

std::string contents_of(const fs::path& path) { return must(read_file(system_disk(), path, kGiB)); }

void flip_byte(const fs::path& path, uint64_t offset) {
  std::string bytes = contents_of(path);
  bytes.at(offset) ^= 0x40;
  std::ofstream(path, std::ios::binary) << bytes;
}

}  // namespace safius::storaged
