#include "tests/unit/verdicts/liar.h"

#include "common/crypto/hash.h"
#include "common/wire/ledger.pb.h"

namespace safius::testing {
namespace {

class LiarSession final : public ServerSession {
 public:
  LiarSession(Liar& liar, std::shared_ptr<ClientLink> link) : liar_(liar), link_(std::move(link)) {}
  Status handle(const Frame& frame, Turn&) override { return liar_.answer(frame, *link_); }

 private:
  Liar& liar_;
  std::shared_ptr<ClientLink> link_;
};

Status reply_with(ClientLink& link, const Frame& call, const Message& header,
                  std::string_view payload = {}) {
  const ByteView piece = bytes_of(payload);
  link.reply_now(call, header, {&piece, 1});
  return {};
}

}  // namespace

Liar::Liar(const TestSite& site)
    : self_{site.profile().credentials.site, site.storaged_identity()},
      keys_{self_.site, self_.identity.public_key(), site.lhashd_identity().public_key()},
      real_(must(connect_secure(system_env(), {self_.site, site.lhashd_identity()},
                                site.profile().storaged, kNever)),
            kMaxStoragePayloadBytes),
      ledger_(must(SealedLedger::open(system_disk(), site / "liar", keys_))) {
  const Endpoint where{.location = site / "liar.sock"};
  server_ = must(RpcServer::start(system_env(), self_, {&where, 1},
                                  {.max_payload_bytes = kMaxStoragePayloadBytes}, *this));
}

std::unique_ptr<ServerSession> Liar::open_session(std::shared_ptr<ClientLink> link) {
  return std::make_unique<LiarSession>(*this, std::move(link));
}

Result<Frame> Liar::ask(uint16_t method, std::string_view header, ByteView payload) {
  const std::lock_guard lock(mutex_);
  TRY(real_.send(FrameKind::kCall, method, 1, header, {&payload, 1}, kNever));
  return real_.receive(kNever);
}

const std::vector<Receipt>& Liar::chain() {
  const std::lock_guard lock(mutex_);
  while (!has_parted_) {
    ledger::LinksCall call;
    call.set_first(chain_.size() + 1);
    call.set_most(1000);
    const Frame reply = must(ask(ledger::LINKS, call.SerializeAsString()));
    if (reply.payload.size() == 0) break;
    for (ByteReader reader(reply.payload.view()); reader.remaining() > 0;) {
      chain_.push_back(must(Receipt::read_from(reader)));
    }
  }
  return chain_;
}

void Liar::grant(const Signed& subject) {
  const Digest previous = chain().back().grant.digest();
  const Grant next{keys_.storaged, chain_.size() + 1, previous, subject.digest(), {}};
  chain_.push_back({subject, Signed::sign(next.encode(self_.site), self_.identity)});
  has_parted_ = true;
}

void Liar::forget_links(size_t count) {
  chain();
  chain_.erase(chain_.end() - static_cast<ptrdiff_t>(count), chain_.end());
  has_parted_ = true;
}

Status Liar::answer(const Frame& call, ClientLink& link) {
  const std::lock_guard lock(mutex_);
  has_restarted_ = has_restarted_ || call.method == ledger::RESTART;
  if (has_restarted_) return pass_on(call, link);
  switch (call.method) {
    case storage::STATUS: {
      storage::StatusReply reply;
      ASSIGN(const Frame real, ask(call.method, call.header));
      TRY(real.parse(reply));
      if (has_parted_) reply.set_head_grant(std::string(chain_.back().grant.bytes()));
      return reply_with(link, call, reply);
    }
    case ledger::CHALLENGE:
      return testify(call, link);
    case ledger::LINKS:
      return send_links(call, link);
    case ledger::DESCEND:
      return descend(call, link);
    case ledger::PROPOSE: {
      ledger::ProposeCall wanted;
      TRY(call.parse(wanted));
      ASSIGN(const Seal seal, run_ledger(wanted.through()));
      ledger::ProposeReply reply;
      reply.set_proposal(
          std::string(Signed::sign(seal.encode(self_.site), self_.identity).bytes()));
      return reply_with(link, call, reply);
    }
    case ledger::SEAL: {
      if (!takes_seals) return fail(Errc::kIo, "not today");
      ledger::SealCall given;
      TRY(call.parse(given));
      if (given.seal() != ledger_->countersigned()) TRY(ledger_->commit(*proposed_, given.seal()));
      return reply_with(link, call, ledger::SealReply());
    }
    default:
      return pass_on(call, link);
  }
}

Status Liar::pass_on(const Frame& call, ClientLink& link) {
  ASSIGN(const Frame real, ask(call.method, call.header, call.payload.view()));
  storage::CompactCall any;  // keeps the fields that it does not know
  TRY(real.parse(any));
  return reply_with(link, call, any, chars_of(real.payload.view()));
}

Status Liar::testify(const Frame& call, ClientLink& link) {
  ledger::ChallengeCall asked;
  TRY(call.parse(asked));
  ASSIGN(const Signed cited, Signed::parse(asked.cited_grant()));
  const Signed& head = chain().back().grant;
  Testimony testimony{cited.digest(),
                      {chain_.size(), head.digest()},
                      Address::parse(asked.address()).value_or(Address{}),
                      asked.link()};
  std::string payload;
  if (testimony.link != 0) {
    payload = chain_.at(testimony.link - 1).subject.bytes();
    testimony.found = sha256({bytes_of(payload)});
  } else if (testimony.block != Address{}) {
    asked.clear_cited_grant();
    ASSIGN(const Frame real, ask(ledger::CHALLENGE, asked.SerializeAsString()));
    payload = chars_of(real.payload.view());
    if (!payload.empty()) testimony.found = {testimony.block.bytes};
  }
  if (alter_testimony) alter_testimony(testimony, payload);
  ledger::ChallengeReply reply;
  reply.set_testimony(
      std::string(Signed::sign(testimony.encode(self_.site), self_.identity).bytes()));
  reply.set_head_grant(std::string(head.bytes()));
  return reply_with(link, call, reply, payload);
}

Status Liar::send_links(const Frame& call, ClientLink& link) {
  ledger::LinksCall wanted;
  TRY(call.parse(wanted));
  ByteWriter payload;
  const uint64_t last = std::min<uint64_t>(wanted.first() + wanted.most() - 1, chain().size());
  for (uint64_t next = wanted.first(); shows_links && next <= last; ++next) {
    chain_[next - 1].write_to(payload);
  }
  return reply_with(link, call, ledger::LinksReply(), payload.take());
}

Status Liar::descend(const Frame& call, ClientLink& link) {
  ledger::DescendCall wanted;
  TRY(call.parse(wanted));
  ledger::DescendReply reply;
  if (!shows_rows) return reply_with(link, call, reply);
  const RowName name{static_cast<LedgerTree>(wanted.tree()), Digest::parse(wanted.path()).value()};
  ASSIGN(const Digest hash, proposed_->hash_under(name, wanted.bits()));
  reply.set_hash(hash.str());
  ASSIGN(const MerkleWitness witness, proposed_->witness(name));
  ByteWriter writer;
  witness.write_to(writer);
  reply.set_witness(writer.take());
  return reply_with(link, call, reply);
}

Result<Seal> Liar::run_ledger(uint64_t through) {
  LedgerDraft draft = ledger_->draft();
  for (uint64_t done = ledger_->seal().position.sequence; done < through; ++done) {
    ASSIGN(const Subject subject,
           verify_subject(keys_.site, keys_.lhashd, chain_.at(done).subject));
    TRY(apply_to_ledger(draft, subject, {.is_lenient = true}));
  }
  if (alter_ledger) alter_ledger(draft);
  ASSIGN(proposed_, ledger_->hash(std::move(draft)));
  return Seal{{through, chain_.at(through - 1).grant.digest()}, proposed_->roots()};
}

}  // namespace safius::testing
