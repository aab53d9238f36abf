#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>

#include "tools/device/export.h"

// Volumes as the kernel's /dev/nbdN. Each has an nbdkit of its own, whose socket and pid file are
// in /run/safius, and a link in /run/safius/volumes.
// Any number of processes may call these at once.
namespace safius::tools {

// kInvalid unless `path` has the form /dev/nbdN.
Status check_device_path(std::string_view path);

// Says what to do if the privilege, the kernel's driver or a helper program is missing. Loads the
// driver if it can.
Status prepare_to_attach();

struct Attachment {
  std::string device;
  pid_t server = 0;
};

// What becomes of the link in /run/safius/volumes.
enum class Linking : uint8_t {
  kIfFree,    // a snapshot's is VOLUME@SNAPSHOT
  kRequired,  // for a unit, whose users and whose stop go by the link
};

// Takes the first free device if `device` is empty. `passphrase` opens the profile's key, unless it
// is empty. After a failure nothing is left running.
Result<Attachment> attach(ExportRequest request, const std::string& device,
                          std::string_view passphrase, Linking linking);

// Commits, disconnects, and waits for nbdkit to end. `path` may be a link to the device. kBusy if
// the device is mounted, unless `force`, which first syncs every filesystem. If the commit fails,
// the device is detached all the same and the error is returned.
Status detach(const std::string& path, bool force);

}  // namespace safius::tools
