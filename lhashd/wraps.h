#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lhashd/amendment.h"

// Filegroup keys as lhashd holds them: wrapped, and opaque.
namespace safius::lhashd {

// kInvalid unless the bytes could be a wrapped or boxed key.
Status check_key_box(std::string_view bytes);

// One key, wrapped to each of several recipients. It refers to the call that the wraps came in.
class WrapSet {
 public:
  Status add(std::string_view recipient_key, std::string_view wrapped_key);
  // kStale unless the wraps are for exactly the recipients of these users.
  Status check_recipients(Journal& journal, const std::vector<UserId>& users) const;

  // These follow check_recipients(). put_epoch() also records the epoch that `row` is at, and fills
  // in `epoch` what `row` and the wraps tell.
  void put(Batch& batch, FilegroupId id, uint32_t key_epoch) const;
  Status put_epoch(Amendment& change, FilegroupId id, const FilegroupRow& row,
                   EpochRow epoch) const;

 private:
  std::map<PublicKey, std::string_view> wraps_;
};

struct KeyedFilegroup {
  FilegroupRow row;
  std::optional<std::string> wrap;  // of the row's epoch
};
// Needs no lock. kNotFound if there is no such filegroup.
Result<KeyedFilegroup> read_with_wrap(Journal& journal, FilegroupId id, const PublicKey& recipient);

}  // namespace safius::lhashd
