#pragma once

#include <cstdint>
#include <string>

#include "lhashd/tables.h"

// The keys of Table::kCheckpoints.
namespace safius::lhashd {

// The second byte of a key. The comments give the rest of the key, then the value. Checkpoints have
// only the rows of the lower-case ones.
enum class CheckpointTable : uint8_t {
  kState = 'H',           // the holds, the latest root and the stream
  kPages = 'P',           // level, first key: PagePointer, the digest of its plaintext
  kGarbage = 'G',         // address: NumberRow, the size of a page that is to be freed
  kSnapshots = 's',       // name: SnapshotRow
  kKeptFilegroups = 'k',  // filegroup: NumberRow, the last hold whose snapshot may have it
};

template <typename... Parts>
std::string key_of(CheckpointTable table, Parts... parts) {
  return key_of(Table::kCheckpoints, table, parts...);
}

// Visits the rows of one table, with `Status visit(rest_of_key, row)`.
template <typename Row, typename Visit>
Status for_each_row(Journal& journal, CheckpointTable table, const Visit& visit) {
  const std::string prefix = key_of(table);
  return scan_rows(journal, prefix, [&](std::string_view key, std::string_view value) -> Status {
    ASSIGN(const Row row, decode_row<Row>(key, value));
    return visit(key.substr(prefix.size()), row);
  });
}

}  // namespace safius::lhashd
