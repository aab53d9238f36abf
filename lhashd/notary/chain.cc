#include "lhashd/notary/chain.h"

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/wire/ledger.pb.h"
#include "lhashd/core.h"

namespace safius::lhashd {
namespace {

constexpr uint64_t kMostLinksFetched = 4096;

Failure useless_answer(std::string_view what) {
  return fail(Errc::kUnavailable, "storaged {}", what);
}

Failure own_rollback(std::string_view what, uint64_t found, uint64_t known) {
  return fail(Errc::kRolledBack,
              "lhashd was rolled back: storaged shows its {} {}, but its state ends at {}; put the "
              "latest copy of that state back, or run `safius-admin recover`",
              what, found, known);
}

Result<uint64_t> last_order_number(Journal& journal) {
  ASSIGN(const auto row, find_row<NumberRow>(journal, key_of(Table::kLastOrder)));
  return row ? row->value : 0;
}

Result<VerifiedReceipt> verify_link(const ServerKeys& keys, Receipt receipt) {
  ASSIGN(const Grant grant, receipt.verify(keys.site, keys.storaged));
  ASSIGN(const Subject subject, verify_subject(keys.site, keys.lhashd, receipt.subject));
  const auto* const request = std::get_if<Request>(&subject);
  return VerifiedReceipt{std::move(receipt), grant, {}, request ? request->nonce : Nonce{}};
}

}  // namespace

Failure Chain::unanswered(const Error& error) {
  if (error.code == Errc::kInterrupted) return Failure(error);
  return Failure(Error{Errc::kUnavailable, error.message});
}

Result<Chain::Answer> Chain::challenge(const Address& block, uint64_t link) {
  const ServerKeys keys = server_keys(core_);
  const Evidence::Latest latest = core_.evidence.latest();
  ledger::ChallengeCall call;
  call.set_cited_grant(latest.grant);
  if (block != Address{}) call.set_address(block.str());
  call.set_link(link);
  ledger::ChallengeReply reply;
  Result<Buffer> payload = line.call(ledger::CHALLENGE, call, reply);
  if (!payload) return unanswered(payload.error());
  const auto testimony = Signed::parse(reply.testimony()).and_then([&](const Signed& statement) {
    return Testimony::verify(keys.site, keys.storaged, statement);
  });
  if (!testimony) return unanswered(testimony.error());
  const Result<Signed> cited = Signed::parse(latest.grant);
  if (testimony->cited != (cited ? cited->digest() : Digest{}) || testimony->block != block ||
      testimony->link != link) {
    return useless_answer("answered another question");
  }
  TRY(check_own_state(reply.seal(), reply.last_order()));
  const Position& head = testimony->head;
  if (head.sequence < latest.sequence) {
    return stopped_by(court_.convict({Offence::kRollback, {latest.grant, reply.testimony()}}));
  }
  if (head != Position{}) {
    const Result<Signed> statement = Signed::parse(reply.head_grant());
    if (!statement || statement->digest() != head.grant) return useless_answer("hid its head");
    const Result<Grant> grant = Grant::verify(keys.site, keys.storaged, *statement);
    if (!grant || grant->sequence != head.sequence) return useless_answer("hid its head");
    TRY(core_.evidence.check(*grant, *statement));
  }
  TRY(findings_.settle(name_of(Offence::kRollback), {}, FindingState::kMended));
  return Answer{*testimony, reply.testimony(), std::move(*payload)};
}

// lhashd makes its seals and orders durable before it sends them.
Status Chain::check_own_state(std::string_view seal, std::string_view last_order) {
  const ServerKeys keys = server_keys(core_);
  const uint64_t sealed = ledger_.seal().position.sequence;
  if (const Result<Seal> shown = Seal::verify_countersigned(keys, seal);
      shown && shown->position.sequence > sealed) {
    return own_rollback("seal at grant", shown->position.sequence, sealed);
  }
  ASSIGN(const uint64_t ordered, last_order_number(core_.journal));
  const auto order = Signed::parse(last_order).and_then([&](const Signed& statement) {
    return Order::verify(keys.site, keys.lhashd, statement);
  });
  if (order && order->number > ordered) return own_rollback("order", order->number, ordered);
  return {};
}

Result<Receipt> Chain::link(uint64_t sequence, uint64_t through) {
  ASSIGN(auto held, core_.evidence.receipt(sequence));
  if (held) return std::move(*held);
  TRY(fetch(sequence, through));
  ASSIGN(held, core_.evidence.receipt(sequence));
  if (held) return std::move(*held);
  return demand(sequence);
}

Status Chain::fetch(uint64_t first, uint64_t through) {
  ASSIGN(const uint64_t next_held, core_.evidence.next_held(first));
  ledger::LinksCall call;
  call.set_first(first);
  call.set_most(std::min({next_held - first, through - first + 1, kMostLinksFetched}));
  ledger::LinksReply reply;
  const Result<Buffer> payload = line.call(ledger::LINKS, call, reply);
  if (!payload) return unanswered(payload.error());
  const ServerKeys keys = server_keys(core_);
  std::vector<VerifiedReceipt> links;
  for (ByteReader reader(payload->view()); reader.remaining() > 0 && links.size() < call.most();) {
    auto next = Receipt::read_from(reader).and_then(
        [&](Receipt receipt) { return verify_link(keys, std::move(receipt)); });
    if (!next || next->grant.sequence != first + links.size()) break;
    links.push_back(std::move(*next));
  }
  if (links.empty()) return {};
  Batch batch;
  return core_.evidence.keep(links, batch);
}

// storaged has not shown a sound link, so it must say under its signature what it has.
Failure Chain::demand(uint64_t sequence) {
  const Result<Answer> answer = challenge({}, sequence);
  if (!answer) return Failure(answer.error());
  Proof proof{Offence::kLostLink, {answer->statement}};
  if (answer->testimony.found != Digest{}) {
    proof.offence = Offence::kForgedLink;
    proof.exhibits.emplace_back(chars_of(answer->payload.view()));
  }
  const Result<Finding> finding = court_.convict(std::move(proof));
  if (finding || finding.error().code != Errc::kInvalid) return stopped_by(finding);
  return useless_answer(fmt::format("does not show its grant {}", sequence));
}

Result<Position> Chain::run(LedgerDraft& draft, const LedgerScope& scope, uint64_t through,
                            size_t most_weight) {
  const ServerKeys keys = server_keys(core_);
  Position position = ledger_.seal().position;
  for (size_t weight = 0; position.sequence < through && weight < most_weight;) {
    if (core_.stopping) return fail(Errc::kInterrupted, "lhashd is stopping");
    ASSIGN(const Receipt receipt, link(position.sequence + 1, through));
    ASSIGN(const CheckedLink checked, check_next_link(keys, position, receipt));
    if (const auto* const change = std::get_if<RuleChange>(&checked.subject);
        change != nullptr && change->incarnation > core_.rules.incarnation()) {
      return own_rollback("rule change", change->incarnation, core_.rules.incarnation());
    }
    ASSIGN(const auto breach, apply_to_ledger(draft, checked.subject, scope));
    if (breach) return stopped_by(charge(receipt, checked, *breach));
    position = checked.position;
    weight += weight_of(checked.subject);
  }
  return position;
}

Result<Finding> Chain::charge(const Receipt& receipt, const CheckedLink& checked,
                              const Breach& breach) {
  Proof proof{Offence::kIllegalGrant, {breach.block ? breach.block->str() : "", ""}};
  ASSIGN(proof.history, history(checked.grant.sequence));
  if (breach.unwritable != FilegroupId{}) {
    ASSIGN(auto users, writers_ever(core_, breach.unwritable));
    if (!std::binary_search(users.begin(), users.end(), std::get<Request>(checked.subject).user)) {
      const Writers writers{receipt.subject.digest(), breach.unwritable, std::move(users)};
      proof.exhibits[1] =
          Signed::sign(writers.encode(core_.config.site), core_.self.identity).bytes();
    }
  }
  return court_.convict(std::move(proof));
}

Result<History> Chain::history(uint64_t through) {
  History history{ledger_.countersigned()};
  size_t bytes = 0;
  for (uint64_t next = ledger_.seal().position.sequence + 1; next <= through; ++next) {
    ASSIGN(Receipt receipt, link(next, through));
    bytes += receipt.encoded_bytes();
    if (bytes > kMaxProofBytes / 4) {
      return fail(Errc::kLimit, "the chain is too long for a proof; run `safius-admin prune`");
    }
    history.links.push_back(std::move(receipt));
  }
  return history;
}

// An order granted on a chain that was rolled back would fork it.
Status Chain::append(Order order) {
  const uint64_t held = core_.evidence.latest().sequence;
  ASSIGN(const Answer answer, challenge());
  const uint64_t head = answer.testimony.head.sequence;
  if (head > held) TRY(link(held + 1, head));
  ASSIGN(order.number, last_order_number(core_.journal));
  Batch numbering;
  numbering.put(key_of(Table::kLastOrder), encode_row(NumberRow{++order.number}));
  TRY(core_.journal.write(numbering));

  const ServerKeys keys = server_keys(core_);
  Signed subject = Signed::sign(order.encode(keys.site), core_.self.identity);
  ledger::AppendOrderReply reply;
  const auto sent =
      line.call(ledger::APPEND_ORDER, ledger::AppendOrderCall(), reply, subject.bytes());
  if (!sent && sent.error().code == Errc::kNoSpace) return Failure(sent.error());
  if (!sent) return unanswered(sent.error());
  const auto granted = Signed::parse(reply.grant()).and_then([&](Signed grant) {
    return verify_link(keys, {std::move(subject), std::move(grant)});
  });
  if (!granted) return unanswered(granted.error());
  if (granted->grant.sequence <= head) return useless_answer("granted an order behind its head");
  Batch batch;
  return core_.evidence.keep({&*granted, 1}, batch);
}

}  // namespace safius::lhashd
