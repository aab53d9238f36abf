#pragma once

#include <optional>
#include <string>
#include <variant>

#include "common/ledger/entry.h"
#include "common/ledger/facts.h"
#include "common/statements/grant.h"
#include "common/statements/seal.h"

// The ledger is one state machine, which both servers and every verifier run over the chain.
namespace safius {

// What a link can grant. A Restart is none of these, as a seal always follows it.
using Subject = std::variant<Request, RuleChange, Order>;
// Checks the layout and the signature.
Result<Subject> verify_subject(const SiteId& site, const PublicKey& lhashd, const Signed& subject);

// Where the machine keeps its state. What is set is read back.
class LedgerRows {
 public:
  virtual ~LedgerRows() = default;

  virtual Result<LedgerEntry> entry(const Address& address) = 0;
  virtual void set_entry(const Address& address, LedgerEntry entry) = 0;
  // An empty value stands for none.
  virtual Result<std::string> fact(const std::string& key) = 0;
  virtual void set_fact(const std::string& key, std::string value) = 0;
};

template <typename T>
Result<T> read_fact(LedgerRows& rows, const std::string& key) {
  ASSIGN(const std::string value, rows.fact(key));
  return fact_value<T>(value);
}
Result<Holds> read_holds(LedgerRows& rows);

// Why storaged must not grant a subject.
struct Breach {
  Error error;
  FilegroupId unwritable{};      // set if the user may not write there
  std::optional<Address> block;  // set if that block cannot take a store
};

struct LedgerScope {
  // A verifier may follow one block, or none. Usage and totals then stay as they are.
  bool has_all_blocks = true;
  std::optional<Address> block;
  // For a chain with gaps: signers, access and numbering go unchecked, and a store that its block
  // cannot take is skipped.
  bool is_lenient = false;

  bool has(const Address& address) const { return has_all_blocks || block == address; }
};

// Applies one subject, all or nothing: after a breach or an error, no row has been set. Errors come
// from `rows` alone. It neither looks at the time nor enforces quotas.
Result<std::optional<Breach>> apply_to_ledger(LedgerRows& rows, const Request& request,
                                              const LedgerScope& scope = {});
Result<std::optional<Breach>> apply_to_ledger(LedgerRows& rows, const RuleChange& change,
                                              const LedgerScope& scope = {});
Result<std::optional<Breach>> apply_to_ledger(LedgerRows& rows, const Order& order,
                                              const LedgerScope& scope = {});
Result<std::optional<Breach>> apply_to_ledger(LedgerRows& rows, const Subject& subject,
                                              const LedgerScope& scope = {});

// How many rows a subject can change, roughly.
size_t weight_of(const Subject& subject);

// A link whose grant and subject are both soundly signed.
struct CheckedLink {
  Grant grant;
  Position position;  // after it
  Subject subject;
};
// kInvalid unless the link is the one that follows `before`.
Result<CheckedLink> check_next_link(const ServerKeys& keys, const Position& before,
                                    const Receipt& receipt);

}  // namespace safius
