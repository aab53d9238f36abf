#include "tools/transfer/nbd_connection.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <system_error>

#include "common/os/interrupt.h"
#include "common/text.h"

namespace safius::tools {
namespace {

// Hanging up with replies pending crashes some servers, nbdkit 1.32 among them.
constexpr Duration kTimeToDrain = std::chrono::seconds(5);

std::string last_error() {
  const char* const message = nbd_get_error();
  return printable(message != nullptr ? message : "libnbd gave no reason");
}

}  // namespace

struct NbdConnection::Batch {
  NbdConnection& connection;
  size_t in_flight = 0;
  int error = 0;

  static int note_result(void* self, int* error) {
    auto& batch = *static_cast<Batch*>(self);
    const std::lock_guard lock(batch.connection.mutex_);
    if (batch.error == 0) batch.error = *error;
    return 1;  // retires the command
  }

  // libnbd calls this exactly once for each command, even one that it refuses to start.
  static void release(void* self) {
    auto& batch = *static_cast<Batch*>(self);
    const std::lock_guard lock(batch.connection.mutex_);
    if (--batch.in_flight == 0) batch.connection.completed_.notify_all();
  }
};

Result<std::unique_ptr<NbdConnection>> NbdConnection::open(const std::string& uri) {
  std::unique_ptr<NbdConnection> connection(new NbdConnection(uri));
  TRY(connection->connect());
  return connection;
}

Status NbdConnection::connect() {
  const auto refused = [this] {
    return fail(Errc::kUnavailable, "cannot connect to {}: {}", quote(uri_), last_error());
  };
  // The URI is the user's own, so it may name files with TLS keys.
  if (!handle_ || nbd_set_uri_allow_local_file(handle(), true) != 0 ||
      nbd_add_meta_context(handle(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 0 ||
      nbd_aio_connect_uri(handle(), uri_.c_str()) != 0) {
    return refused();
  }
  while (nbd_aio_is_connecting(handle()) == 1) {
    TRY(InterruptScope::check());
    if (nbd_poll(handle(), 100) < 0 && nbd_get_errno() != EINTR) return refused();
  }
  if (nbd_aio_is_ready(handle()) != 1) return refused();
  socket_ = Descriptor(fcntl(nbd_aio_get_fd(handle()), F_DUPFD_CLOEXEC, 0));
  wakeup_ = Descriptor(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!socket_.valid() || !wakeup_.valid()) return fail_errno(errno, "cannot watch " + quote(uri_));
  driver_ = std::thread(&NbdConnection::drive, this);
  return {};
}

NbdConnection::~NbdConnection() {
  if (!driver_.joinable()) return;
  closing_ = true;
  wake();
  driver_.join();
  nbd_aio_disconnect(handle(), 0);  // a courtesy, which gets no reply
}

void NbdConnection::wake() const { eventfd_write(wakeup_.get(), 1); }

// When the connection breaks, libnbd fails every command in flight and wants no more events.
void NbdConnection::drive() {
  while (!closing_) {
    const unsigned direction = nbd_aio_get_direction(handle());
    const bool reads = (direction & LIBNBD_AIO_DIRECTION_READ) != 0;
    const bool writes = (direction & LIBNBD_AIO_DIRECTION_WRITE) != 0;
    const auto events = static_cast<int16_t>((reads ? POLLIN : 0) | (writes ? POLLOUT : 0));
    std::array<pollfd, 2> watched = {
        {{wakeup_.get(), POLLIN, 0}, {events != 0 ? socket_.get() : -1, events, 0}}};
    if (poll(watched.data(), watched.size(), -1) <= 0) continue;
    if (eventfd_t count = 0; watched[0].revents != 0) eventfd_read(wakeup_.get(), &count);
    if (reads && (watched[1].revents & ~POLLOUT) != 0) {
      nbd_aio_notify_read(handle());
    } else if (watched[1].revents != 0) {
      nbd_aio_notify_write(handle());
    }
  }
}

Status NbdConnection::wait(Batch& batch) {
  Clock& clock = system_clock();
  const auto drained = [&] { return batch.in_flight == 0; };
  std::unique_lock lock(mutex_);
  Status waited = wait_for(clock, completed_, lock, drained);
  if (!completed_.wait_for(lock, kTimeToDrain, drained)) {
    shutdown(socket_.get(), SHUT_RDWR);
    completed_.wait(lock, drained);
  }
  return waited;
}

Status NbdConnection::run(std::string_view verb, uint64_t length, uint64_t step,
                          const Start& start) {
  Batch batch{*this};
  std::string cause;
  for (uint64_t offset = 0; offset < length && cause.empty(); offset += step) {
    {
      const std::lock_guard lock(mutex_);
      ++batch.in_flight;
    }
    const nbd_completion_callback callback = {Batch::note_result, &batch, Batch::release};
    if (start(offset, std::min(step, length - offset), callback) < 0) cause = last_error();
    wake();
  }
  TRY(wait(batch));
  if (batch.error == 0 && cause.empty()) return {};
  // libnbd fails the commands with ENOTCONN before its handle shows as dead.
  if (batch.error == ENOTCONN || nbd_aio_is_dead(handle()) == 1 ||
      nbd_aio_is_closed(handle()) == 1) {
    cause = "the connection was lost";
  } else if (batch.error != 0) {
    cause = std::generic_category().message(batch.error);
  }
  return fail(Errc::kIo, "cannot {} {}: {}", verb, quote(uri_), cause);
}

}  // namespace safius::tools
