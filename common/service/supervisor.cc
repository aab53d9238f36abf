#include "common/service/supervisor.h"

#include <systemd/sd-daemon.h>

#include <string>

#include "common/log.h"

namespace safius {
namespace {

void tell_supervisor(const std::string& state) {
  if (const int result = sd_notify(0, state.c_str()); result < 0) {
    log::warning("{}", fail_errno(-result, "cannot notify systemd").value().message);
  }
}

}  // namespace

void announce_ready() { tell_supervisor("READY=1"); }

void announce_successor(pid_t successor) {
  tell_supervisor(fmt::format("MAINPID={}\nREADY=1", successor));
}

void announce_stopping() { tell_supervisor("STOPPING=1"); }

}  // namespace safius
