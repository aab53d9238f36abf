#pragma once

#include <cstdint>
#include <utility>

namespace safius {

class Transaction;

enum class UpdateKind : uint8_t {
  kGrow,    // fails with kNoSpace when the store is full
  kShrink,  // deletes or keeps the size, and may draw on storaged's reserve
};

// Changes that commit together or not at all. Commits wait for an Update to end, so take every pin
// first, never hold two Updates, and never flush under one. Nothing undoes a change when an Update
// ends early: do all that can fail before the first change.
class Update {
 public:
  Update(Update&& other) noexcept
      : transaction_(std::exchange(other.transaction_, nullptr)), reserved_(other.reserved_) {}
  Update& operator=(Update&&) = delete;
  ~Update();

  Transaction& transaction() const { return *transaction_; }

 private:
  friend class Transaction;
  Update(Transaction* transaction, uint64_t reserved)
      : transaction_(transaction), reserved_(reserved) {}

  Transaction* transaction_;
  uint64_t reserved_;
};

}  // namespace safius
