#include "nbd_volmgr/plugin/hang_up.h"

#include <fcntl.h>
#include <semaphore.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cerrno>
#include <charconv>
#include <csignal>
#include <filesystem>
#include <thread>

#include "common/os/descriptor.h"

namespace safius {
namespace {

constexpr std::chrono::milliseconds kHangUpPause{200};

sem_t stop_signalled;
// nbdkit has one handler for all the signals that stop it.
sighandler_t nbdkit_stop_handler = nullptr;

void on_stop_signal(int number) {
  const int saved = errno;
  nbdkit_stop_handler(number);
  sem_post(&stop_signalled);
  errno = saved;
}

// An accepted socket has its listener's name, and those that this process connects have none.
bool is_accepted_unix_socket(const Descriptor& socket) {
  sockaddr_un name{};
  auto* const address = reinterpret_cast<sockaddr*>(&name);
  socklen_t length = sizeof(name);
  return getsockname(socket.get(), address, &length) == 0 && name.sun_family == AF_UNIX &&
         name.sun_path[0] != '\0' && getpeername(socket.get(), address, &length) == 0;
}

void hang_up_on_clients() {
  std::error_code error;
  std::filesystem::directory_iterator entry("/proc/self/fd", error);
  for (; !error && entry != std::filesystem::directory_iterator(); entry.increment(error)) {
    if (std::error_code closed; !entry->is_socket(closed)) continue;
    const std::string name = entry->path().filename();
    int number = -1;
    std::from_chars(name.data(), name.data() + name.size(), number);
    // A copy, since another thread may close the number and use it again.
    const Descriptor socket(fcntl(number, F_DUPFD_CLOEXEC, 0));
    if (is_accepted_unix_socket(socket)) shutdown(socket.get(), SHUT_RDWR);
  }
}

}  // namespace

void hang_up_on_stop_signals() {
  struct sigaction action {};
  sigaction(SIGTERM, nullptr, &action);
  nbdkit_stop_handler = std::exchange(action.sa_handler, on_stop_signal);
  sem_init(&stop_signalled, 0, 0);
  for (const int number : {SIGTERM, SIGINT}) sigaction(number, &action, nullptr);
  std::thread([] {
    while (sem_wait(&stop_signalled) != 0) continue;
    // Until the process ends, since nbdkit may have been about to accept one more client.
    for (;; std::this_thread::sleep_for(kHangUpPause)) hang_up_on_clients();
  }).detach();
}

}  // namespace safius
