#include "nbd_volmgr/commit/log_state.h"

#include <algorithm>
#include <iterator>
#include <utility>

namespace safius {
namespace {

Failure out_of_order() { return fail(Errc::kCorrupt, "its records contradict each other"); }

template <typename Blocks>
void put_blocks(ByteWriter& writer, const Blocks& blocks) {
  writer.put(static_cast<uint32_t>(blocks.size()));
  for (const BlockRef& block : blocks) block.write_to(writer);
}

template <typename Blocks>
void get_blocks(ByteReader& reader, Blocks& blocks) {
  blocks.resize(reader.get_count(BlockRef::kEncodedBytes, UINT32_MAX));
  for (BlockRef& block : blocks) block = BlockRef::read_from(reader);
}

void get_intent(LogState& state, ByteReader& reader) {
  LogState::Intent& intent = state.intent.emplace(LogState::Intent{});
  intent.stores = reader.get<uint64_t>();
  get_blocks(reader, intent.frees);
}

void add_receipt(LogState& state, Receipt receipt) {
  state.receipt_bytes += receipt.encoded_bytes();
  state.receipts.push_back(std::move(receipt));
}

Status restore(LogState& state, ByteReader& reader) {
  state = {};
  for (uint64_t* field : {&state.next_count, &state.stores, &state.txid, &state.settled_stores}) {
    *field = reader.get<uint64_t>();
  }
  get_blocks(reader, state.unsettled);
  get_blocks(reader, state.owed);
  if (const std::string_view request = reader.get_sized(); !request.empty()) {
    ASSIGN(state.request, Signed::parse(request));
  }
  if (reader.get<uint8_t>() != 0) get_intent(state, reader);
  for (size_t left = reader.get_count(PublicKey::kSize, UINT32_MAX); left > 0; --left) {
    state.signers.insert(reader.get<PublicKey>());
  }
  while (reader.remaining() > 0) {
    ASSIGN(Receipt receipt, Receipt::read_from(reader));
    add_receipt(state, std::move(receipt));
  }
  const uint64_t unsettled = state.stores - std::min(state.stores, state.settled_stores);
  return state.unsettled.size() == unsettled ? Status() : out_of_order();
}

Status grant(LogState& state, const SiteId& site, std::string_view grant_bytes) {
  if (!state.request) return out_of_order();
  ASSIGN(const Request request, Request::decode(site, state.request->body()));
  if (request.first_count != state.next_count) return out_of_order();
  for (const Operation& operation : request.operations) {
    if (operation.kind == OperationKind::kStore) {
      if (state.stores == UINT64_MAX) return out_of_order();
      // Recovery can learn of a commit before it learns of the grants that came before it.
      if (state.stores++ >= state.settled_stores) state.unsettled.push_back(operation.block);
    } else {
      if (state.owed.empty() || state.owed.front() != operation.block) return out_of_order();
      state.owed.pop_front();
    }
  }
  state.next_count = request.next_count();
  if (!grant_bytes.empty()) {
    ASSIGN(Signed statement, Signed::parse(grant_bytes));
    add_receipt(state, {std::move(*state.request), std::move(statement)});
  }
  state.request.reset();
  return {};
}

Status settle(LogState& state, uint64_t stores, bool are_kept) {
  if (stores < state.settled_stores || (!are_kept && stores > state.stores)) return out_of_order();
  const auto count = std::min<uint64_t>(stores - state.settled_stores, state.unsettled.size());
  const auto end = state.unsettled.begin() + static_cast<ptrdiff_t>(count);
  if (!are_kept) {
    std::copy_if(state.unsettled.begin(), end, std::back_inserter(state.owed),
                 [](const BlockRef& block) { return block.size != 0; });
  }
  state.unsettled.erase(state.unsettled.begin(), end);
  state.settled_stores = stores;
  state.intent.reset();
  return {};
}

Status commit(LogState& state) {
  if (!state.intent) return out_of_order();
  ++state.txid;
  state.owed.insert(state.owed.end(), state.intent->frees.begin(), state.intent->frees.end());
  return settle(state, state.intent->stores, true);
}

Status deliver(LogState& state, uint64_t count) {
  if (count > state.receipts.size()) return out_of_order();
  for (; count > 0; --count) {
    state.receipt_bytes -= state.receipts.front().encoded_bytes();
    state.receipts.pop_front();
  }
  return {};
}

void forfeit(LogState& state, ByteReader& reader) {
  std::set<FilegroupId> gone;
  for (size_t left = reader.get_count(sizeof(FilegroupId), UINT32_MAX); left > 0; --left) {
    gone.insert(reader.get<FilegroupId>());
  }
  const auto is_gone = [&](const BlockRef& block) { return gone.contains(block.filegroup); };
  state.request.reset();
  std::erase_if(state.owed, is_gone);
  if (state.intent) std::erase_if(state.intent->frees, is_gone);
  // Each keeps its place, which is its number.
  std::replace_if(state.unsettled.begin(), state.unsettled.end(), is_gone, BlockRef{});
}

}  // namespace

Status LogState::apply(const SiteId& site, LogRecord type, std::string_view body) {
  ByteReader reader(body);
  switch (type) {
    case LogRecord::kSnapshot:
      TRY(restore(*this, reader));
      break;
    case LogRecord::kRequested: {
      ASSIGN(request, Signed::parse(body));
      return {};
    }
    case LogRecord::kGranted:
      return grant(*this, site, body);
    case LogRecord::kWithdrawn:
      request.reset();
      break;
    case LogRecord::kIntent:
      get_intent(*this, reader);
      break;
    case LogRecord::kCommitted:
      TRY(commit(*this));
      break;
    case LogRecord::kAbandoned:
      TRY(settle(*this, reader.get<uint64_t>(), false));
      break;
    case LogRecord::kDelivered:
      TRY(deliver(*this, reader.get<uint64_t>()));
      break;
    case LogRecord::kForfeited:
      forfeit(*this, reader);
      break;
    case LogRecord::kSigner:
      signers.insert(reader.get<PublicKey>());
      break;
    default:
      return fail(Errc::kCorrupt, "it has a record of unknown type {}", raw(type));
  }
  return reader.finished() ? Status() : fail(Errc::kCorrupt, "a record has the wrong length");
}

std::string LogState::encode_snapshot() const {
  ByteWriter writer;
  writer.put(next_count).put(stores).put(txid).put(settled_stores);
  put_blocks(writer, unsettled);
  put_blocks(writer, owed);
  writer.put_sized(request ? request->bytes() : std::string_view());
  writer.put(static_cast<uint8_t>(intent.has_value()));
  if (intent) writer.append(encode_intent(*intent));
  writer.put(static_cast<uint32_t>(signers.size()));
  for (const PublicKey& signer : signers) writer.put(signer);
  for (const Receipt& receipt : receipts) receipt.write_to(writer);
  return writer.take();
}

std::string LogState::encode_intent(const Intent& intent) {
  ByteWriter writer(12 + intent.frees.size() * BlockRef::kEncodedBytes);
  writer.put(intent.stores);
  put_blocks(writer, intent.frees);
  return writer.take();
}

std::string LogState::encode_forfeit(const std::set<FilegroupId>& filegroups) {
  ByteWriter writer;
  writer.put(static_cast<uint32_t>(filegroups.size()));
  for (const FilegroupId filegroup : filegroups) writer.put(filegroup);
  return writer.take();
}

}  // namespace safius
