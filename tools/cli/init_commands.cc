#include <array>
#include <cstdio>

#include "tools/cli/key_commands.h"
#include "tools/site/cards.h"

namespace safius::tools {
namespace {

void bind_server_addresses(Invocation& call, InitRequest& request) {
  call.options().endpoints("listen", &request.listen, "HOST:PORT to listen on; may be repeated");
  call.options().endpoints("address", &request.addresses,
                           "HOST:PORT at which others reach it (default: --listen)");
}

Status parse_init(Invocation& call, InitRequest& request, std::string_view card_help) {
  call.options().texts("card", &request.cards, card_help);
  ASSIGN(const auto operands, call.parse());
  ASSIGN(request.directory, resolve_path(operands[0]));
  return {};
}

// Standard output is the card alone.
Status show_init_outcome(const Result<InitOutcome>& outcome) {
  TRY(outcome);
  print(outcome->card);
  std::fflush(stdout);
  std::fputs(outcome->advice.c_str(), stderr);
  return {};
}

Status run_init_storaged(Invocation& call) {
  InitRequest request;
  bind_server_addresses(call, request);
  call.options().text("storage", &request.storage, "directory for the data (default: DIR/data)");
  TRY(parse_init(call, request, "for the second step: a file with lhashd's card"));
  return show_init_outcome(init_storaged(request));
}

Status run_init_lhashd(Invocation& call) {
  InitRequest request;
  bind_server_addresses(call, request);
  TRY(parse_init(call, request, "a file with storaged's or the administrator's card; give both"));
  return show_init_outcome(init_lhashd(request));
}

Status run_init_admin(Invocation& call) {
  InitRequest request{.timeout = std::chrono::seconds(30)};
  bool ask = false;
  call.takes_passphrase();
  call.options().flag("ask-passphrase", &ask, "ask for a passphrase for the new key");
  call.options().duration("timeout", &request.timeout,
                          "how long to wait for the servers (default: 30s)");
  TRY(parse_init(call, request, "for the second step: a file with lhashd's card"));
  PassphraseSource current(call.passphrase_file());
  return show_init_outcome(init_administrator(
      request, current, [&] { return choose_passphrase(call.passphrase_file(), ask); }));
}

constexpr std::array<Command, 3> kInitCommands = {{
    {"init storaged", "DIR", "Separate hosts, steps 1 and 4: set up the storage server",
     run_init_storaged},
    {"init admin", "DIR", "Steps 2 and 5: set up the administrator's profile", run_init_admin},
    {"init lhashd", "DIR", "Step 3: set up the lock and hash server", run_init_lhashd},
}};

}  // namespace

std::span<const Command> init_commands() { return kInitCommands; }

}  // namespace safius::tools
