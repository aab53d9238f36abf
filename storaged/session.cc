#include "storaged/session.h"

#include <atomic>
#include <limits>

#include "common/log.h"
#include "common/metrics/metrics.h"
#include "common/wire/key_connections.h"
#include "common/wire/refusal_log.h"
#include "common/wire/storage.pb.h"
#include "storaged/ledger_calls.h"

namespace safius::storaged {
namespace {

// A fileserver opens up to 17.
constexpr size_t kMaxConnectionsOfKey = 384;

Status admit_key(const Store& store, const PublicKey& key) {
  if (key != store.config.lhashd_key) TRY(store.rules.user_of(key));
  return {};
}

std::string_view name_of(uint16_t method) {
  if (is_ledger_call(method)) return name_of_ledger_call(method);
  if (!storage::Method_IsValid(method)) return "a call";
  return storage::Method_Name(static_cast<storage::Method>(method));
}

Result<std::vector<Address>> parse_addresses(std::string_view bytes) {
  if (bytes.empty() || bytes.size() % Address::kSize != 0) {
    return fail(Errc::kInvalid, "{} bytes are not a list of addresses", bytes.size());
  }
  const size_t count = bytes.size() / Address::kSize;
  if (count > kMaxBlocksPerMessage) {
    return fail(Errc::kLimit, "a call may name {} blocks, not {}", kMaxBlocksPerMessage, count);
  }
  std::vector<Address> addresses(count);
  ByteReader reader(bytes);
  for (Address& address : addresses) address = reader.get<Address>();
  return addresses;
}

Result<std::vector<ByteView>> split_blocks(const storage::StoreCall& call, ByteView payload) {
  ByteReader reader(payload);
  std::vector<ByteView> blocks;
  blocks.reserve(call.sizes_size());
  for (const uint32_t size : call.sizes()) {
    if (size == 0 || size > kMaxBlockBytes) {
      return fail(Errc::kInvalid, "a block's size is 1 to {} bytes, not {}", kMaxBlockBytes, size);
    }
    blocks.push_back(reader.take(size));
  }
  if (!reader.finished()) {
    return fail(Errc::kInvalid, "the sizes do not add up to the payload's {} bytes",
                payload.size());
  }
  return blocks;
}

class Session final : public ServerSession {
 public:
  Session(Store& store, RefusalLog& refusals, std::shared_ptr<ClientLink> link, uint64_t number,
          KeyConnections::Seat seat)
      : store_(store),
        refusals_(refusals),
        link_(std::move(link)),
        number_(number),
        seat_(std::move(seat)) {}
  ~Session() override { close_stream(); }

  Status handle(const Frame& frame, Turn& turn) override {
    const metrics::Timer timer(name_of(frame.method));
    Status handled = dispatch(frame, turn);
    if (!handled) {
      store_.health.suspect(handled.error());
      refusals_.write(fmt::format("refused {} from {}: {}", name_of(frame.method), link_->name(),
                                  handled.error().message));
    }
    return handled;
  }

  // Only the index knows the blocks' sizes.
  size_t reply_bytes(const Frame& frame) const override {
    if (frame.method != storage::LOAD) return 0;
    return std::min(frame.header.size() / Address::kSize * kMaxBlockBytes, kMaxStoragePayloadBytes);
  }

 private:
  template <typename Call>
  Status run(Status (Session::*method)(const Call&, const Frame&, Turn&), const Frame& frame,
             Turn& turn) {
    Call call;
    TRY(frame.parse(call));
    return (this->*method)(call, frame, turn);
  }

  Status dispatch(const Frame& frame, Turn& turn) {
    if (frame.kind != FrameKind::kCall) return fail(Errc::kInvalid, "storaged takes no notices");
    // A key can expire or be revoked while its connection lasts.
    TRY(admit_key(store_, link_->key()));
    if (is_ledger_call(frame.method)) return answer_ledger_call(store_, *link_, frame, turn);
    switch (frame.method) {
      case storage::OPEN_STREAM:
        return run(&Session::open_stream, frame, turn);
      case storage::STORE:
        return run(&Session::store, frame, turn);
      case storage::REQUEST:
        return run(&Session::request, frame, turn);
      case storage::LOAD:
        return run(&Session::load, frame, turn);
      case storage::SPACE:
        return run(&Session::space, frame, turn);
      case storage::APPEND_RULE:
        return run(&Session::append_rule, frame, turn);
      case storage::STATUS:
        return run(&Session::status, frame, turn);
      case storage::COMPACT:
        return run(&Session::compact, frame, turn);
      default:
        return fail(Errc::kUnsupported, "storaged has no method {}; upgrade it", frame.method);
    }
  }

  Status answer(const Frame& frame, const Message& reply, std::span<const ByteView> payload = {}) {
    link_->reply_now(frame, reply, payload);
    return {};
  }

  Result<std::shared_ptr<Binding>> stream() const {
    if (!binding_) return fail(Errc::kInvalid, "this connection has no stream; open one first");
    return binding_;
  }

  void close_stream() {
    if (binding_) store_.streams.close(*binding_);
  }

  Status open_stream(const storage::OpenStreamCall& call, const Frame& frame, Turn&) {
    const std::optional<Nonce> nonce = Nonce::parse(call.nonce());
    if (!nonce) return fail(Errc::kInvalid, "a nonce has {} bytes", Nonce::kSize);
    ASSIGN(const UserId user, store_.rules.user_of(link_->key()));
    const StreamId id{user, *nonce};
    {
      // A request of the earlier connection is either in the index by now, or will be refused.
      const auto paused = store_.keeper.pause_writes();
      ASSIGN(auto opened, store_.streams.open(id, number_));
      close_stream();
      binding_ = std::move(opened);
    }
    storage::OpenStreamReply reply;
    TRY(store_.keeper.read([&](Index& index) -> Status {
      ASSIGN(auto cited, index.find<RecordRow>(key_of(Table::kLinks, call.cited_sequence())));
      ASSIGN(auto last, index.find<StreamRow>(id.key()));
      if (cited) reply.set_cited_grant(std::move(cited->grant));
      if (last) {
        reply.set_last_request(std::move(last->request));
        reply.set_last_grant(std::move(last->grant));
      }
      return {};
    }));
    // The index's own head can be ahead of the one that loads report, which would look like a
    // rollback.
    Summary summary = store_.keeper.summary();
    if (call.cited_sequence() == summary.sequence) reply.set_cited_grant(summary.head_grant);
    reply.set_head_grant(std::move(summary.head_grant));
    // It is read last, so it covers whatever was found to be gone.
    reply.set_seal(std::move(summary.seal));
    TRY(store_.packs->confirm());
    return answer(frame, reply);
  }

  // Keeps the turn, so that a request finds the blocks that were sent before it.
  Status store(const storage::StoreCall& call, const Frame& frame, Turn&) {
    ASSIGN(const auto binding, stream());
    ASSIGN(const auto addresses, parse_addresses(call.addresses()));
    if (static_cast<size_t>(call.sizes_size()) != addresses.size()) {
      return fail(Errc::kInvalid, "{} addresses came with {} sizes", addresses.size(),
                  call.sizes_size());
    }
    ASSIGN(const auto blocks, split_blocks(call, frame.payload.view()));
    const std::vector<Digest> digests = digest_chunks(blocks);
    std::span<const Digest> rest = digests;
    std::vector<Record> records;
    records.reserve(blocks.size());
    for (size_t i = 0; i < blocks.size(); ++i) {
      const auto size = static_cast<uint32_t>(blocks[i].size());
      const std::span<const Digest> own = rest.first(chunk_count(size));
      rest = rest.subspan(own.size());
      if (address_of(store_.config.site, size, own) != addresses[i]) {
        return fail(Errc::kInvalid, "the bytes sent for block {} have another address",
                    addresses[i].hex());
      }
      records.push_back({{RecordKind::kBlock, size, addresses[i]},
                         {reinterpret_cast<const uint8_t*>(own.data()), own.size_bytes()},
                         blocks[i]});
    }
    TRY(make_room(*binding, records));
    TRY(store_.log.append(records).and_then([&](const PackLog::Appended& appended) {
      return store_.streams.hold(*binding, records, appended);
    }));
    return answer(frame, storage::StoreReply());
  }

  void reclaim(uint64_t enough_bytes) {
    if (const auto returned = store_.compactor.compact_now(enough_bytes); !returned) {
      refusals_.write(fmt::format("cannot reclaim space: {}", returned.error().message));
    }
  }

  // What a deletion has freed so far pays for the blocks that the rest of it needs.
  Status make_room(Binding& binding, std::span<const Record> records) {
    Status made = store_.streams.make_room(binding, records);
    if (made || made.error().code != Errc::kNoSpace) return made;
    reclaim(store_.sizing.reserve_bytes + store_.space.excess_bytes());
    return store_.streams.make_room(binding, records);
  }

  Status request(const storage::RequestCall& call, const Frame& frame, Turn& turn) {
    ASSIGN(const auto binding, stream());
    // With the turn, so that the stream's later requests stay behind this one.
    const uint64_t cost = request_cost(frame.payload.view().size());
    ASSIGN(const uint64_t free, store_.space.free_bytes());
    if (free < store_.sizing.floor_bytes + cost) {
      reclaim(store_.sizing.reserve_bytes + cost + store_.space.excess_bytes());
    }
    storage::RequestReply reply;
    ASSIGN(
        *reply.mutable_grant(),
        store_.granter.grant_request(link_->key(), *binding, chars_of(frame.payload.view()), turn));
    // Nothing may keep a grant from its owner now.
    const Streams::Allowance allowance =
        store_.streams.renew_allowance(*binding, call.wanted_bytes())
            .value_or(Streams::Allowance());
    reply.set_allowance_bytes(allowance.bytes);
    reply.set_is_limited_by_quota(allowance.is_limited_by_quota);
    return answer(frame, reply);
  }

  Status load(const storage::LoadCall& call, const Frame& frame, Turn& turn) {
    ASSIGN(const auto addresses, parse_addresses(call.addresses()));
    if (call.chunk_count() > 0 ? addresses.size() != 1 : call.first_chunk() > 0) {
      return fail(Errc::kInvalid, "a chunk range needs one address and at least one chunk");
    }
    ASSIGN(const auto loaded,
           store_.loader.load(addresses, {call.first_chunk(), call.chunk_count()}, turn));
    storage::LoadReply reply;
    std::vector<ByteView> payload;
    payload.reserve(addresses.size());
    for (const Loader::Block& block : loaded.blocks) {
      const bool found = !block.bytes.empty();
      if (found) payload.push_back(block.bytes);
      reply.add_sizes(found ? block.size : 0);
      reply.add_outcomes(found                 ? storage::LoadReply::FOUND
                         : block.is_unreadable ? storage::LoadReply::UNREADABLE
                         : block.size > 0      ? storage::LoadReply::LOST
                                               : storage::LoadReply::UNKNOWN_BLOCK);
    }
    reply.set_head_sequence(store_.keeper.head_sequence());
    if (payload.size() < addresses.size()) TRY(store_.packs->confirm());
    return answer(frame, reply, payload);
  }

  Status space(const storage::SpaceCall& call, const Frame& frame, Turn& turn) {
    ASSIGN(const auto binding, stream());
    // Blocks that are dropped from now on may be too late for this compaction. A caller that hears
    // of them asks again before it gives up.
    const uint64_t held_bytes = store_.keeper.summary().held.bytes;
    ASSIGN(auto allowance, store_.streams.renew_allowance(*binding, call.wanted_bytes()));
    if (call.reclaim() && allowance.bytes < call.wanted_bytes() && !allowance.is_limited_by_quota) {
      turn.release();
      // A stream gets a quarter of the room, and the reserve may need filling first.
      reclaim(4 * std::min(call.wanted_bytes(), kGiB) + store_.sizing.reserve_bytes);
      ASSIGN(allowance, store_.streams.renew_allowance(*binding, call.wanted_bytes()));
    }
    storage::SpaceReply reply;
    reply.set_allowance_bytes(allowance.bytes);
    reply.set_is_limited_by_quota(allowance.is_limited_by_quota);
    reply.set_held_bytes(std::max(held_bytes, store_.keeper.summary().held.bytes));
    return answer(frame, reply);
  }

  Status append_rule(const storage::AppendRuleCall& call, const Frame& frame, Turn&) {
    if (link_->key() != store_.config.lhashd_key) {
      return fail(Errc::kDenied, "only lhashd may change the rules");
    }
    storage::AppendRuleReply reply;
    ASSIGN(*reply.mutable_grant(), store_.granter.grant_rule_change(call.rule_change()));
    return answer(frame, reply);
  }

  Status status(const storage::StatusCall&, const Frame& frame, Turn&) {
    ASSIGN(const uint64_t free, store_.space.free_bytes());
    ASSIGN(const uint64_t dead, store_.compactor.dead_bytes());
    const Summary summary = store_.keeper.summary();
    storage::StatusReply reply;
    reply.set_head_grant(summary.head_grant);
    reply.set_rules_incarnation(store_.rules.incarnation());
    reply.set_blocks(summary.live.blocks);
    reply.set_block_bytes(summary.live.bytes);
    reply.set_references(summary.references);
    reply.set_packs(store_.log.packs().size());
    reply.set_pack_bytes(store_.log.total_bytes());
    ASSIGN(const DiskSpace disk, store_.packs->space());
    const uint64_t reachable = std::min(store_.space.used_bytes() + free, disk.total_bytes);
    const uint64_t cap = store_.config.capacity_bytes;
    reply.set_capacity_bytes(cap == 0 ? reachable : std::min(cap, reachable));
    reply.set_available_bytes(less_or_zero(free + dead, store_.sizing.reserve_bytes));
    reply.set_held_blocks(summary.held.blocks);
    reply.set_held_bytes(summary.held.bytes);
    reply.set_checkpoint_bytes(summary.checkpoint_bytes);
    reply.set_evidence_bytes(summary.link_bytes);
    if (const Status sound = store_.health.check(); !sound) reply.set_fault(sound.error().message);
    // lhashd looks for a rollback in this head.
    if (reply.fault().empty() && link_->key() == store_.config.lhashd_key) {
      if (const Status own = store_.packs->confirm(); !own) reply.set_fault(own.error().message);
    }
    reply.set_is_short_of_space(store_.streams.is_short_of_space(free));
    if (const Result<UserId> user = store_.rules.user_of(link_->key())) {
      TRY(describe_user(*user, reply));
    }
    return answer(frame, reply);
  }

  Status describe_user(UserId user, storage::StatusReply& reply) {
    const std::optional<uint64_t> quota = store_.rules.quota(user);
    reply.set_has_quota(quota.has_value());
    reply.set_quota_bytes(quota.value_or(0));
    return store_.keeper.read([&](Index& index) -> Status {
      ASSIGN(const uint64_t used, index.used_bytes(user));
      reply.set_used_bytes(used);
      return {};
    });
  }

  Status compact(const storage::CompactCall&, const Frame& frame, Turn& turn) {
    turn.release();
    store_.streams.expire(store_.log.epoch());
    ASSIGN(const uint64_t returned,
           store_.compactor.compact_now(std::numeric_limits<uint64_t>::max()));
    // Rewriting the index takes time in proportion to it, so only when much may have left it.
    if (returned > store_.keeper.summary().live.bytes / 4) {
      TRY(store_.keeper.read([](Index& index) {
        index.compact();
        return Status();
      }));
    }
    storage::CompactReply reply;
    reply.set_returned_bytes(returned);
    return answer(frame, reply);
  }

  Store& store_;
  RefusalLog& refusals_;
  const std::shared_ptr<ClientLink> link_;
  const uint64_t number_;             // by arrival
  std::shared_ptr<Binding> binding_;  // used only with the turn
  const KeyConnections::Seat seat_;
};

class StorageService final : public Service {
 public:
  explicit StorageService(Store& store) : store_(store), refusals_(store.env.clock) {}

  Status admit(const PublicKey& key) override {
    ASSIGN(const auto quota, quota_of(key));
    // The connections of keys that have ended must not crowd out the others.
    for (const PublicKey& other : seats_.keys()) {
      if (const Status admitted = admit_key(store_, other); !admitted) {
        refusals_.write(fmt::format("closing connections: {}", admitted.error().message));
        seats_.disconnect(other);
      }
    }
    return seats_.check_room(key, quota);
  }

  UserId user_of(const PublicKey& key) override {
    return store_.rules.user_of(key).value_or(kLhashdUser);
  }

  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override {
    const auto quota = quota_of(link->key());
    if (!quota) return nullptr;
    auto seat = seats_.seat(link, *quota);
    if (!seat) return nullptr;
    return std::make_unique<Session>(store_, refusals_, std::move(link), ++connections_,
                                     std::move(*seat));
  }

 private:
  Result<KeyConnections::Quota> quota_of(const PublicKey& key) const {
    KeyConnections::Quota quota{kMaxConnectionsOfKey, std::nullopt};
    if (key == store_.config.lhashd_key) return quota;
    ASSIGN(quota.user, store_.rules.user_of(key));
    return quota;
  }

  Store& store_;
  RefusalLog refusals_;
  KeyConnections seats_;
  std::atomic<uint64_t> connections_ = 0;
};

}  // namespace

std::unique_ptr<Service> make_service(Store& store) {
  return std::make_unique<StorageService>(store);
}

}  // namespace safius::storaged
