#pragma once

#include <functional>
#include <mutex>
#include <vector>

#include "common/ledger/sealed_ledger.h"
#include "common/statements/dispute.h"
#include "common/wire/rpc_server.h"
#include "tests/support/test_site.h"

namespace safius::testing {

// The storage server as lhashd sees it, with storaged's key. It copies the real storaged's chain,
// and keeps a ledger of its own. Until it is told to lie, it is honest. From a restart of the chain
// on, the real storaged answers everything. The test changes it only while no call is under way.
class Liar final : public Service {
 public:
  explicit Liar(const TestSite& site);

  Endpoint endpoint() const { return server_->endpoints().front(); }
  // The chain, brought up to date with the real one unless they have parted.
  const std::vector<Receipt>& chain();
  // These two part from the real chain.
  void grant(const Signed& subject);
  void forget_links(size_t count);
  // Calls the real storaged, as lhashd.
  Result<Frame> ask(uint16_t method, std::string_view header, ByteView payload = {});

  std::function<void(Testimony&, std::string& payload)> alter_testimony;
  std::function<void(LedgerDraft&)> alter_ledger;
  bool shows_links = true;
  bool shows_rows = true;
  bool takes_seals = true;

  Status admit(const PublicKey&) override { return {}; }
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override;
  Status answer(const Frame& call, ClientLink& link);

 private:
  Status pass_on(const Frame& call, ClientLink& link);
  Status testify(const Frame& call, ClientLink& link);
  Status send_links(const Frame& call, ClientLink& link);
  Status descend(const Frame& call, ClientLink& link);
  Result<Seal> run_ledger(uint64_t through);

  const Credentials self_;
  const ServerKeys keys_;
  Channel real_;
  const std::unique_ptr<SealedLedger> ledger_;
  std::unique_ptr<HashedDraft> proposed_;
  std::vector<Receipt> chain_;
  bool has_parted_ = false;
  bool has_restarted_ = false;
  std::recursive_mutex mutex_;
  std::unique_ptr<RpcServer> server_;
};

}  // namespace safius::testing
