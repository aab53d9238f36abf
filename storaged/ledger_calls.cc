#include "storaged/ledger_calls.h"

#include "common/wire/ledger.pb.h"
#include "storaged/evidence.h"

namespace safius::storaged {
namespace {

Result<RowName> parse_row_name(uint32_t tree, const std::string& path) {
  const std::optional<Digest> digest = path.empty() ? Digest() : Digest::parse(path);
  if (!digest) return fail(Errc::kInvalid, "a path has {} bytes", Digest::kSize);
  for (const LedgerTree known : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    if (tree == raw(known)) return RowName{known, *digest};
  }
  return fail(Errc::kInvalid, "the ledger has no tree {}", tree);
}

// Each takes the payload of its call, and returns that of its reply.
using ReplyPayload = Result<std::string>;

ReplyPayload on_challenge(Store& store, const ledger::ChallengeCall& call, ByteView,
                          ledger::ChallengeReply& reply) {
  const std::optional<Address> block =
      call.address().empty() ? Address() : Address::parse(call.address());
  if (!block || (!call.address().empty() && call.link() != 0)) {
    return fail(Errc::kInvalid, "a challenge names one address of {} bytes, one link, or neither",
                Address::kSize);
  }
  ASSIGN(Answer answer, testify(store.config.keys(), store.keeper, store.reader, store.log,
                                {call.cited_grant(), *block, call.link()}));
  // A successor's grants would make this head look like a rollback.
  TRY(store.packs->confirm());
  *reply.mutable_testimony() =
      Signed::sign(answer.testimony.encode(store.config.site), store.config.identity).bytes();
  reply.set_head_grant(std::move(answer.summary.head_grant));
  reply.set_seal(std::move(answer.summary.seal));
  reply.set_last_order(std::move(answer.last_order));
  return std::move(answer.exhibit);
}

ReplyPayload on_links(Store& store, const ledger::LinksCall& call, ByteView, ledger::LinksReply&) {
  return list_links(store.keeper, store.reader, call.first(), call.most());
}

ReplyPayload on_append_order(Store& store, const ledger::AppendOrderCall&, ByteView order,
                             ledger::AppendOrderReply& reply) {
  ASSIGN(*reply.mutable_grant(), store.granter.grant_order(chars_of(order)));
  return {};
}

ReplyPayload on_propose(Store& store, const ledger::ProposeCall& call, ByteView links,
                        ledger::ProposeReply& reply) {
  ASSIGN(Sealer::Proposed proposed, store.sealer.propose(call.base(), call.through(), links));
  reply.set_proposal(std::move(proposed.proposal));
  reply.set_missing_link(proposed.missing_link);
  return {};
}

ReplyPayload on_descend(Store& store, const ledger::DescendCall& call, ByteView,
                        ledger::DescendReply& reply) {
  ASSIGN(const RowName name, parse_row_name(call.tree(), call.path()));
  if (call.bits() > kPathBits) return fail(Errc::kInvalid, "a path has {} bits", kPathBits);
  ASSIGN(Sealer::Descent descent, store.sealer.descend(name, call.bits()));
  reply.set_hash(descent.hash.str());
  reply.set_witness(std::move(descent.witness));
  return {};
}

ReplyPayload on_seal(Store& store, const ledger::SealCall& call, ByteView links,
                     ledger::SealReply& reply) {
  if (call.live_nonces().size() % Nonce::kSize != 0) {
    return fail(Errc::kInvalid, "{} bytes are not a list of nonces", call.live_nonces().size());
  }
  std::optional<std::set<Nonce>> live;
  if (!call.keep_all_streams()) {
    live.emplace();
    for (ByteReader reader(call.live_nonces()); reader.remaining() > 0;) {
      live->insert(reader.get<Nonce>());
    }
  }
  ASSIGN(const uint64_t missing, store.sealer.seal(call.seal(), links, live));
  reply.set_missing_link(missing);
  return {};
}

ReplyPayload on_list_rows(Store& store, const ledger::ListRowsCall& call, ByteView,
                          ledger::ListRowsReply& reply) {
  ASSIGN(const RowName from, parse_row_name(call.tree(), call.from()));
  ASSIGN(Sealer::Listing listing, store.sealer.list_rows(from));
  reply.set_seal(std::move(listing.seal));
  return std::move(listing.rows);
}

ReplyPayload on_offer_rows(Store& store, const ledger::OfferRowsCall& call, ByteView rows,
                           ledger::OfferRowsReply&) {
  ASSIGN(const RowName name, parse_row_name(call.tree(), ""));
  TRY(store.restarter.offer(call.is_first(), name.tree, rows));
  return {};
}

ReplyPayload on_restart(Store& store, const ledger::RestartCall&, ByteView restart,
                        ledger::RestartReply& reply) {
  ASSIGN(Restarter::Restarted restarted, store.restarter.restart(chars_of(restart)));
  reply.set_grant(std::move(restarted.grant));
  reply.set_proposal(std::move(restarted.proposal));
  return {};
}

template <typename Call, typename Reply>
Status run_ledger_call(ReplyPayload (*handler)(Store&, const Call&, ByteView, Reply&), Store& store,
                       ClientLink& link, const Frame& frame) {
  Call call;
  TRY(frame.parse(call));
  Reply reply;
  ASSIGN(const std::string payload, handler(store, call, frame.payload.view(), reply));
  const ByteView bytes = bytes_of(payload);
  link.reply_now(frame, reply, {&bytes, payload.empty() ? 0U : 1U});
  return {};
}

}  // namespace

bool is_ledger_call(uint16_t method) {
  return method != ledger::NO_METHOD && ledger::Method_IsValid(method);
}

std::string_view name_of_ledger_call(uint16_t method) {
  return ledger::Method_Name(static_cast<ledger::Method>(method));
}

Status answer_ledger_call(Store& store, ClientLink& link, const Frame& frame, Turn& turn) {
  if (link.key() != store.config.lhashd_key) {
    return fail(Errc::kDenied, "only lhashd may call {}", name_of_ledger_call(frame.method));
  }
  // An offer keeps the turn, so that its parts and its restart stay in order.
  if (frame.method != ledger::OFFER_ROWS) turn.release();
  const auto run = [&](auto handler) { return run_ledger_call(handler, store, link, frame); };
  switch (frame.method) {
    case ledger::CHALLENGE:
      return run(on_challenge);
    case ledger::LINKS:
      return run(on_links);
    case ledger::APPEND_ORDER:
      return run(on_append_order);
    case ledger::PROPOSE:
      return run(on_propose);
    case ledger::DESCEND:
      return run(on_descend);
    case ledger::SEAL:
      return run(on_seal);
    case ledger::LIST_ROWS:
      return run(on_list_rows);
    case ledger::OFFER_ROWS:
      return run(on_offer_rows);
    case ledger::RESTART:
      return run(on_restart);
    default:
      return fail(Errc::kUnsupported, "storaged has no method {}; upgrade it", frame.method);
  }
}

}  // namespace safius::storaged
