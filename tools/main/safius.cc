#include <string_view>

#include "tools/cli/device_commands.h"
#include "tools/cli/key_commands.h"
#include "tools/cli/login_commands.h"
#include "tools/cli/people_commands.h"
#include "tools/cli/site_commands.h"

int main(int argc, char** argv) {
  using namespace safius::tools;
  const std::vector<std::string> arguments = begin_program(argc, argv);
  if (argc > 0 && std::string_view(argv[0]).ends_with("mount.safius")) {
    return run_mount_helper(arguments);
  }
  return run_program({"safius", SAFIUS_VERSION, "Runs and mounts an encrypted filesystem.",
                      all_of({site_commands(), device_commands(), sharing_commands(),
                              login_commands(), key_commands()})},
                     arguments);
}
