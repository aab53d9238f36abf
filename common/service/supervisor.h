#pragma once

#include <sys/types.h>

// Tells systemd how this process stands. Without NOTIFY_SOCKET, none of these does anything.
namespace safius {

void announce_ready();
// The service is ready, and from now on it is the process `successor`.
void announce_successor(pid_t successor);
void announce_stopping();

}  // namespace safius
