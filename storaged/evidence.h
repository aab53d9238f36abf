#pragma once

#include <optional>
#include <string>

#include "common/statements/dispute.h"
#include "storaged/index_keeper.h"

// Reads what the packs have to show. Thread-safe, and not for the index's writer.
namespace safius::storaged {

// The body of the record that a RecordRow names, wherever compaction takes it meanwhile. No value
// if there is no row, or the record is missing or damaged.
Result<std::optional<Buffer>> read_record(IndexKeeper& keeper, const PackReader& reader,
                                          const std::string& key);
Result<std::optional<Receipt>> read_link(IndexKeeper& keeper, const PackReader& reader,
                                         uint64_t sequence);

// As LINKS answers.
Result<std::string> list_links(IndexKeeper& keeper, const PackReader& reader, uint64_t first,
                               uint64_t most);

struct Challenge {
  std::string_view cited_grant;
  Address block;      // zeros for none
  uint64_t link = 0;  // 0 for none
};

struct Answer {
  Testimony testimony;
  Summary summary;  // at its head
  std::string last_order;
  std::string exhibit;  // the bytes that `found` was computed from
};

// Fails where the truth is not known for certain, as a denial convicts whoever signs it.
Result<Answer> testify(const ServerKeys& keys, IndexKeeper& keeper, const PackReader& reader,
                       const PackLog& log, const Challenge& challenge);

}  // namespace safius::storaged
