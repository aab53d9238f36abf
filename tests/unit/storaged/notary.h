#pragma once

#include <map>

#include "common/ledger/sealed_ledger.h"
#include "common/statements/dispute.h"
#include "common/wire/ledger.pb.h"
#include "tests/unit/storaged/site.h"

namespace safius::storaged {

// lhashd's side of ledger.proto, with a ledger and a copy of the links of its own.
class Notary {
 public:
  struct Heard {
    Testimony testimony;
    ledger::ChallengeReply reply;
    std::string exhibit;
  };

  explicit Notary(Site& site);

  // Returns the payload of the reply.
  Result<std::string> call(uint16_t method, const Message& header, Message& reply,
                           std::string payload = {}) const;
  Result<Heard> challenge(const Address& block = {}, uint64_t link = 0,
                          const std::string& cited = {}) const;
  Result<Grant> order(Order order);

  // Copies the links that it does not have yet.
  Status fetch();
  // Runs its links, and countersigns storaged's proposal if that has the same roots.
  Status agree();
  Status deliver() const;
  // All three.
  Status prune();
  // Takes the links that it has for the whole chain, and offers the ledger that they give.
  Status offer();
  Status restart(uint64_t sequence);
  // Whether LIST_ROWS gives just its own seal and rows.
  bool has_same_ledger() const;

  FaultyDisk disk;  // which spares the syncs
  const ServerKeys keys;
  const std::unique_ptr<SealedLedger> sealed;
  std::map<uint64_t, Receipt> links;
  std::string live_nonces = Nonce{{1}}.str();

 private:
  template <typename Reply>
  Result<Reply> call_with_links(uint16_t method, const Message& header) const;
  Result<std::unique_ptr<HashedDraft>> run(Position& position);
  std::string rows_of(LedgerTree tree) const;

  Site& site_;
  uint64_t orders_ = 0;
};

// A running site and its notary.
struct SealingSite : Site {
  SealingSite() { start(); }
  // Starts again with nothing but the packs.
  void rebuild();

  Notary notary{*this};
};

class SealingTest : public ::testing::Test, public SealingSite {};

}  // namespace safius::storaged
