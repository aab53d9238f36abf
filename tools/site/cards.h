#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/crypto/passphrase.h"
#include "tools/site/layout.h"

// Setting up a site whose parties are on separate hosts. Each keeps its key in a directory of its
// own, and gives the others a card, which is public. A step overwrites nothing, and may be killed
// and run again.
namespace safius::tools {

struct InitRequest {
  std::string directory;            // absolute
  std::vector<std::string> cards;   // files
  std::vector<Endpoint> listen;     // for a server
  std::vector<Endpoint> addresses;  // where others reach it, if not at `listen`
  std::string storage;              // for storaged, as the user gave it
  Duration timeout{};               // for the administrator's wait for the servers
};

struct InitOutcome {
  std::string card;    // empty after a party's second step
  std::string advice;  // the cards' fingerprints, and what to run next
};

// storaged and the administrator each have a first step, with no card, and a second, with lhashd's.
Result<InitOutcome> init_storaged(const InitRequest& request);
Result<InitOutcome> init_administrator(const InitRequest& request, PassphraseSource& current,
                                       const std::function<Result<std::string>()>& new_passphrase);
// Takes the cards of the other two.
Result<InitOutcome> init_lhashd(const InitRequest& request);

}  // namespace safius::tools
