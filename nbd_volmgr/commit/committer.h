#pragma once

#include <functional>
#include <vector>

#include "common/statements/commit.h"
#include "nbd_volmgr/commit/transaction.h"
#include "nbd_volmgr/locks/inode_table.h"

namespace safius {

// The thread that commits transactions, one at a time: seal, log the intent, wait for the grants,
// tell lhashd, and only then let the replaced blocks be freed.
class Committer {
 public:
  struct Parts {
    Clock& clock;
    const Credentials& self;
    Transaction& transaction;
    StoreStream& stream;
    LocalLog& log;
    LhashClient& lhashd;
    InodeTable& table;
    InodeCodec& codec;
    Keyring& keyring;
  };

  explicit Committer(const Parts& parts);

  // `on_loss` hears of each inode whose changes were lost.
  void start(std::function<void(const Inode&)> on_loss);
  void stop() { worker_.stop(); }

 private:
  // These fail only when stopped.
  void run();
  Status commit_next();
  Status abandon(const ClosedTransaction& lost, std::string_view reason);
  Status abandon_with_next(const ClosedTransaction& lost, std::string_view reason);
  Result<Status> check_keys(const std::set<FilegroupId>& filegroups);
  Result<Status> check_committable(const ClosedTransaction& closed);
  Result<bool> await_stores(uint64_t stores);
  Status free_stores_before(uint64_t stores);
  Status deposit_receipts();
  Status keep_trying(const std::function<Status()>& attempt);
  Result<Status> ask_lhashd(uint16_t method, std::string payload);

  std::vector<InodeChange> seal(ClosedTransaction& closed);
  void seal_contents(const std::vector<Inode*>& inodes);
  Result<Status> send_commit(const std::vector<InodeChange>& changes, uint64_t txid);
  void settle(const ClosedTransaction& closed, bool were_changes_lost);
  void record(const Status& appended);

  Parts parts_;
  std::function<void(const Inode&)> on_loss_;
  Worker worker_;
};

}  // namespace safius
