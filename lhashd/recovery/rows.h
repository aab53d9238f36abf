#pragma once

#include <optional>
#include <string>

#include "lhashd/tables.h"

// Recovery's part of Table::kRepairs.
namespace safius::lhashd {

// The second byte of a key. The comments give the rest of the key, then the value.
enum class RecoveryRow : uint8_t {
  kLastMark = 0x80,    // NumberRow
  kRunMarks = 0x81,    // run: NumberRow, its last mark
  kRolledBack = 0x82,  // how lhashd knows, in words
  kAcceptance = 0x83,  // recovery.Acceptance, until `accept-loss` has ended
  kRecovery = 0x84,    // recovery.Recovery, until lhashd first starts on this state
};

template <typename... Parts>
std::string key_of(RecoveryRow row, Parts... parts) {
  return key_of(Table::kRepairs, row, parts...);
}

// A Protobuf message as a row.
template <typename Report>
Result<std::optional<Report>> find_report(Journal& journal, RecoveryRow row) {
  ASSIGN(const auto value, journal.get(key_of(row)));
  if (!value) return std::nullopt;
  if (Report report; report.ParseFromString(*value)) return report;
  return damaged_row(key_of(row));
}

template <typename Report>
Status write_report(Journal& journal, RecoveryRow row, const Report& report) {
  Batch batch;
  batch.put(key_of(row), report.SerializeAsString());
  return journal.write(batch);
}

}  // namespace safius::lhashd
