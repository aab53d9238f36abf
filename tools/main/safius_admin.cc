#include "common/os/process.h"
#include "tools/cli/admin_commands.h"
#include "tools/cli/fsck_commands.h"
#include "tools/cli/group_commands.h"
#include "tools/cli/key_commands.h"
#include "tools/cli/ledger_commands.h"
#include "tools/cli/people_commands.h"
#include "tools/cli/recovery_commands.h"
#include "tools/cli/snapshot_commands.h"

int main(int argc, char** argv) {
  using namespace safius::tools;
  safius::tune_allocator();
  return run_program(
      {"safius-admin", SAFIUS_VERSION, "Manages a site's volumes, storage and users.",
       all_of({admin_commands(), snapshot_commands(), ledger_commands(), fsck_commands(),
               recovery_commands(), group_commands(), user_commands(), init_commands()})},
      begin_program(argc, argv));
}
