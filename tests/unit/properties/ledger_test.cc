#include <gtest/gtest.h>

#include <set>

#include "common/ledger/draft.h"
#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"
#include "tests/unit/properties/property.h"

namespace safius::testing {
namespace {

constexpr uint8_t kUsers = 3;
constexpr uint8_t kBlocks = 5;

struct UsersOperation {
  UserId user{};
  Operation operation;
};

Address address_numbered(unsigned number) {
  return filled_with<Address>(static_cast<uint8_t>(number));
}
PublicKey key_of_user(UserId user) { return filled_with<PublicKey>(static_cast<uint8_t>(user)); }

UsersOperation operation_of(const Move& move) {
  const unsigned block = move.place % kBlocks;
  return {UserId{1U + move.detail % kUsers},
          {move.action % 2 == 0 ? OperationKind::kStore : OperationKind::kFree,
           {address_numbered(block), 100U << block, InodeNumber{1U + move.amount % 2},
            FilegroupId{1}}}};
}

// A ledger in memory, in which every user may write to the one filegroup.
class OpenLedger {
 public:
  OpenLedger() {
    RuleChange change{1};
    for (uint32_t user = 1; user <= kUsers; ++user) {
      change.edits.push_back(RuleEdit::add_signer(key_of_user(UserId{user}), UserId{user}, 0));
      change.edits.push_back(RuleEdit::set_access(FilegroupId{1}, UserId{user}, Access::kWrite));
    }
    DEMAND(!must(apply_to_ledger(draft, change)));
  }

  Request next_request(UserId user, std::vector<Operation> operations) {
    const auto count = must(read_fact<uint64_t>(draft, fact_key(Fact::kStream, user, Nonce())));
    return {user, key_of_user(user), {}, count, std::move(operations)};
  }

  void apply(const UsersOperation& one) {
    DEMAND(!must(apply_to_ledger(draft, next_request(one.user, {one.operation}))));
  }

  // Also drops whatever the holds no longer keep.
  void set_holds(const Holds& holds) {
    Order order{++orders_, holds};
    for (unsigned block = 0; block < kBlocks; ++block) {
      order.adjustments.push_back({AdjustmentKind::kDrop, address_numbered(block)});
    }
    DEMAND(!must(apply_to_ledger(draft, order)));
  }

  // The roots are a function of these.
  std::map<RowName, std::string> rows() const {
    std::map<RowName, std::string> all;
    for (const auto& [name, row] : draft.rows()) {
      if (!row.after.empty()) all[name] = row.after;
    }
    return all;
  }

  LedgerDraft draft{{}, [](const RowName&) { return std::string(); }};

 private:
  uint64_t orders_ = 0;
};

// Counts references, and remembers which blocks each hold has seen alive.
class PlainLedger {
 public:
  void apply(const UsersOperation& one) {
    const BlockRef& block = one.operation.block;
    const std::pair key(block.address, block.inode);
    sizes_[block.address] = block.size;
    if (one.operation.kind == OperationKind::kStore) {
      ++counts_.try_emplace(key, Count{one.user}).first->second.references;
    } else if (counts_.contains(key) && --counts_[key].references == 0) {
      counts_.erase(key);
    }
  }

  std::set<Address> live() const {
    std::set<Address> addresses;
    for (const auto& [key, count] : counts_) addresses.insert(key.first);
    return addresses;
  }

  void open_hold(uint32_t hold) {
    for (const Address& address : live()) seen_by_[address].insert(hold);
  }

  void compare(OpenLedger& ledger, const Holds& holds) const {
    LedgerTotals totals;
    std::map<UserId, Amount> usage;
    for (const auto& [key, count] : counts_) {
      totals.references += count.references;
      usage[count.charged].add({1, sizes_.at(key.first)});
    }
    for (const auto& [address, size] : sizes_) {
      const bool is_live = live().contains(address);
      const bool is_owed = must(ledger.draft.entry(address)).is_owed();
      DEMAND(is_owed ? is_live || may_be_held(address, holds)
                     : !is_live && !is_held(address, holds));
      if (is_owed) (is_live ? totals.live : totals.held).add({1, size});
    }
    DEMAND(must(read_fact<LedgerTotals>(ledger.draft, fact_key(Fact::kTotals))) == totals);
    for (uint32_t user = 1; user <= kUsers; ++user) {
      DEMAND(must(read_fact<Amount>(ledger.draft, fact_key(Fact::kUsage, user))) ==
             usage[UserId{user}]);
    }
  }

 private:
  struct Count {
    UserId charged{};
    uint32_t references = 0;
  };

  bool is_held(const Address& address, const Holds& holds) const {
    return seen_by_.contains(address) &&
           std::any_of(holds.active.begin(), holds.active.end(),
                       [&](uint32_t hold) { return seen_by_.at(address).contains(hold); });
  }

  // The lives of a reference that is stored again merge, so a hold between them keeps it too.
  bool may_be_held(const Address& address, const Holds& holds) const {
    return seen_by_.contains(address) &&
           std::any_of(holds.active.begin(), holds.active.end(), [&](uint32_t hold) {
             return *seen_by_.at(address).begin() <= hold && hold <= *seen_by_.at(address).rbegin();
           });
  }

  std::map<Address, std::set<uint32_t>> seen_by_;
  std::map<std::pair<Address, InodeNumber>, Count> counts_;
  std::map<Address, uint32_t> sizes_;
};

TEST(Ledger, ChargesEachStorerAndOwesWhatIsLiveOrHeld) {
  for_all_moves(150, 100, [](const Moves& moves) {
    OpenLedger ledger;
    PlainLedger model;
    Holds holds;
    for (const Move& move : moves) {
      if (move.action % 11 == 9) {
        holds.closed = ++holds.opened;
        holds.active.push_back(holds.opened);
        model.open_hold(holds.opened);
        ledger.set_holds(holds);
      } else if (move.action % 11 == 10 && !holds.active.empty()) {
        holds.active.erase(holds.active.begin() +
                           static_cast<ptrdiff_t>(move.place % holds.active.size()));
        ledger.set_holds(holds);
      } else {
        ledger.apply(operation_of(move));
        model.apply(operation_of(move));
      }
      model.compare(ledger, holds);
    }
  });
}

TEST(Ledger, HasTheSameRowsHoweverOperationsAreBatchedOrBlocksInterleaved) {
  for_all_moves(150, 100, [](const Moves& moves) {
    std::vector<UsersOperation> operations(moves.size());
    std::transform(moves.begin(), moves.end(), operations.begin(), operation_of);
    OpenLedger singly;
    for (const UsersOperation& one : operations) singly.apply(one);

    std::stable_sort(operations.begin(), operations.end(), [](const auto& a, const auto& b) {
      return a.operation.block.address < b.operation.block.address;
    });
    OpenLedger in_batches;
    for (auto next = operations.begin(); next != operations.end();) {
      Request request = in_batches.next_request(next->user, {});
      for (; next != operations.end() && next->user == request.user; ++next) {
        request.operations.push_back(next->operation);
      }
      DEMAND(!must(apply_to_ledger(in_batches.draft, request)));
    }
    DEMAND(in_batches.rows() == singly.rows());
  });
}

TEST(Ledger, KeepsNothingOfARequestThatBreaksARule) {
  for_all_moves(100, 30, [](const Moves& moves) {
    OpenLedger ledger;
    for (const Move& move : moves) {
      const auto [user, operation] = operation_of(move);
      Request request =
          ledger.next_request(user, {operation, {OperationKind::kStore, operation.block}});
      Request broken = request;
      Operation& extra = broken.operations.emplace_back(request.operations.back());
      if (move.action / 2 % 4 == 0) ++extra.block.size;
      if (move.action / 2 % 4 == 1) extra.block.filegroup = FilegroupId{2};
      if (move.action / 2 % 4 == 2) ++broken.first_count;
      if (move.action / 2 % 4 == 3) broken.signer = key_of_user(UserId{raw(user) % kUsers + 1});

      const auto before = ledger.rows();
      DEMAND(must(apply_to_ledger(ledger.draft, broken)) && ledger.rows() == before);
      DEMAND(!must(apply_to_ledger(ledger.draft, request)));
      DEMAND(must(apply_to_ledger(ledger.draft, request)).has_value());
    }
  });
}

}  // namespace
}  // namespace safius::testing
