#pragma once

#include "lhashd/recovery/ledger_copy.h"

namespace safius::recovery {
class Recovery;
}

namespace safius::lhashd {

struct Core;

// Brings a journal that was rebuilt from a checkpoint as near to the ledger's rules as is safe.
// Whatever took access or a key away stays in force. Users, keys, members and filegroups that came
// later are lost, as their wrapped keys are. Every key epoch and every open invite ends, since the
// rules do not show which of them did. The report gets a line for each difference.
Status follow_later_rules(Core& core, LedgerCopy& ledger, recovery::Recovery& report);

}  // namespace safius::lhashd
