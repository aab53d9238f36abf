#include "tests/unit/storaged/notary.h"

#include "storaged/base.h"

namespace safius::storaged {

Notary::Notary(Site& site)
    : keys(site.config.keys()),
      sealed(must(SealedLedger::open(disk, site.directory / "notary", keys))),
      site_(site) {}

Result<std::string> Notary::call(uint16_t method, const Message& header, Message& reply,
                                 std::string payload) const {
  ASSIGN(const auto client, site_.connect(lhashd_identity()));
  ASSIGN(const Frame frame, client->start(method, header, std::move(payload)).get());
  TRY(frame.parse(reply));
  return std::string(chars_of(frame.payload.view()));
}

Result<Notary::Heard> Notary::challenge(const Address& block, uint64_t link,
                                        const std::string& cited) const {
  ledger::ChallengeCall header;
  if (block != Address{}) header.set_address(block.str());
  header.set_link(link);
  header.set_cited_grant(cited);
  Heard heard;
  ASSIGN(heard.exhibit, call(ledger::CHALLENGE, header, heard.reply));
  heard.testimony =
      must(Testimony::verify(kSite, keys.storaged, must(Signed::parse(heard.reply.testimony()))));
  return heard;
}

Result<Grant> Notary::order(Order order) {
  if (order.number == 0) order.number = ++orders_;
  ledger::AppendOrderReply reply;
  TRY(call(ledger::APPEND_ORDER, ledger::AppendOrderCall(), reply,
           std::string(Signed::sign(order.encode(kSite), lhashd_identity()).bytes())));
  return grant_of(reply.grant());
}

Status Notary::fetch() {
  ledger::LinksCall header;
  header.set_most(1000);
  while (true) {
    uint64_t next = 1 + (links.empty() ? sealed->seal().position.sequence : links.rbegin()->first);
    header.set_first(next);
    ledger::LinksReply reply;
    ASSIGN(const std::string payload, call(ledger::LINKS, header, reply));
    if (payload.empty()) return {};
    for (ByteReader reader(payload); reader.remaining() > 0;) {
      links.emplace(next++, must(Receipt::read_from(reader)));
    }
  }
}

template <typename Reply>
Result<Reply> Notary::call_with_links(uint16_t method, const Message& header) const {
  for (ByteWriter supplied;;) {
    Reply reply;
    TRY(call(method, header, reply, std::exchange(supplied, {}).take()));
    if (reply.missing_link() == 0) return reply;
    links.at(reply.missing_link()).write_to(supplied);
  }
}

Result<std::unique_ptr<HashedDraft>> Notary::run(Position& position) {
  LedgerDraft draft = sealed->draft();
  position = sealed->seal().position;
  while (links.contains(position.sequence + 1)) {
    ASSIGN(const CheckedLink link,
           check_next_link(keys, position, links.at(position.sequence + 1)));
    EXPECT_FALSE(must(apply_to_ledger(draft, link.subject)));
    position = link.position;
  }
  return sealed->hash(std::move(draft));
}

Status Notary::agree() {
  Position end;
  ASSIGN(const auto hashed, run(end));
  if (end == sealed->seal().position) return {};
  ledger::ProposeCall header;
  header.set_base(sealed->seal().position.sequence);
  header.set_through(end.sequence);
  ASSIGN(const auto reply, call_with_links<ledger::ProposeReply>(ledger::PROPOSE, header));
  const Signed proposal = must(Signed::parse(reply.proposal()));
  EXPECT_EQ(must(Seal::verify(kSite, keys.storaged, proposal)), (Seal{end, hashed->roots()}));
  return sealed->commit(*hashed, Seal::countersign(proposal, lhashd_identity()));
}

Status Notary::deliver() const {
  if (sealed->countersigned().empty()) return {};
  ledger::SealCall header;
  header.set_seal(sealed->countersigned());
  header.set_live_nonces(live_nonces);
  TRY(call_with_links<ledger::SealReply>(ledger::SEAL, header));
  return {};
}

Status Notary::prune() {
  TRY(deliver());
  TRY(fetch());
  TRY(agree());
  return deliver();
}

std::string Notary::rows_of(LedgerTree tree) const {
  ByteWriter rows;
  must(sealed->scan({tree}, [&](const Digest& path, std::string_view row) -> Result<bool> {
    write_row(rows, path, row);
    return true;
  }));
  return rows.take();
}

Status Notary::offer() {
  Position end;
  ASSIGN(const auto hashed, run(end));
  TRY(sealed->commit_part(*hashed));
  links.clear();
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    ledger::OfferRowsCall header;
    header.set_is_first(tree == LedgerTree::kBlocks);
    header.set_tree(raw(tree));
    ledger::OfferRowsReply reply;
    TRY(call(ledger::OFFER_ROWS, header, reply, rows_of(tree)));
  }
  return {};
}

Status Notary::restart(uint64_t sequence) {
  ASSIGN(const auto hashed, sealed->hash(sealed->draft()));
  const Signed order =
      Signed::sign(Restart{sequence, hashed->roots()}.encode(kSite), lhashd_identity());
  ledger::RestartReply reply;
  TRY(call(ledger::RESTART, ledger::RestartCall(), reply, std::string(order.bytes())));
  EXPECT_EQ(grant_of(reply.grant()).sequence, sequence);
  EXPECT_EQ(grant_of(reply.grant()).subject, order.digest());
  return sealed->commit(
      *hashed, Seal::countersign(must(Signed::parse(reply.proposal())), lhashd_identity()));
}

bool Notary::has_same_ledger() const {
  const auto is_same = [&](LedgerTree tree) {
    ledger::ListRowsCall header;
    header.set_tree(raw(tree));
    ledger::ListRowsReply reply;
    return must(call(ledger::LIST_ROWS, header, reply)) == rows_of(tree) &&
           reply.seal() == sealed->countersigned();
  };
  return is_same(LedgerTree::kBlocks) && is_same(LedgerTree::kFacts);
}

void SealingSite::rebuild() {
  stop();
  delete_index();
  std::filesystem::remove_all(config.data_dir + "/ledger");
  std::filesystem::remove(config.data_dir + "/rules");
  start();
}

}  // namespace safius::storaged
