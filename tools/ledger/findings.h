#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "nbd_volmgr/people/lhash_line.h"

namespace safius::court {
class Finding;
}

// What lhashd has found wrong, and the proofs. tools/cli/finding_reports.h renders them.
namespace safius::tools {

struct Finding {
  uint64_t number = 0;  // 0 if lhashd has too many to record it
  std::string state;    // "open", "mended", "accepted" or "closed"
  uint64_t seconds = 0;
  std::string kind;  // an offence's name, "unresponsive" or "unproven"
  std::vector<std::string> guilty;
  std::string explanation;
  std::optional<Address> block;
  InodeNumber inode{};  // 0 unless it is known, like the filegroup
  FilegroupId filegroup{};
  uint64_t proof_bytes = 0;  // 0 unless it is a verdict
  std::string proof_file;    // set by save_proofs()

  static Finding from_wire(const court::Finding& finding);

  bool is_open() const { return state == "open"; }
  // storaged gave no answer, and no block was in question.
  bool is_outage() const;
};

// Those that the caller may see, by rising number.
Result<std::vector<Finding>> fetch_findings(LhashLine& lhashd);
Result<std::vector<Finding>> fetch_open_findings(LhashLine& lhashd);

// Writes each verdict's proof durably to DIRECTORY/NUMBER-KIND.proof, and makes the directory if
// need be. With an empty `directory`, it does nothing.
Status save_proofs(LhashLine& lhashd, Disk& disk, const std::string& directory,
                   std::span<Finding> findings);

// How a command ends that met these findings: kCorrupt with the next step, or kUnavailable if all
// are outages, or success if there are none.
Status outcome_of(std::span<const Finding> findings);

}  // namespace safius::tools
