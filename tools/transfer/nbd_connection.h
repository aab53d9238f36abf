#pragma once

#include <libnbd.h>

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "common/os/descriptor.h"
#include "common/result.h"

namespace safius::tools {

// A libnbd handle on which many threads have commands in flight at once. libnbd's blocking calls
// would take turns, so a thread of this object's drives the socket instead. Thread-safe.
class NbdConnection {
 public:
  static Result<std::unique_ptr<NbdConnection>> open(const std::string& uri);
  ~NbdConnection();

  // For questions about the export, and for nbd_aio_* calls within run().
  nbd_handle* handle() const { return handle_.get(); }

  // Starts one command, for `length` bytes from `offset` in the whole range, and returns its
  // cookie.
  using Start = std::function<int64_t(uint64_t offset, uint64_t length, nbd_completion_callback)>;

  // Covers `length` bytes with commands of at most `step`, all in flight together. Returns only
  // once libnbd has let go of their buffers. An interrupted wait may break the connection.
  Status run(std::string_view verb, uint64_t length, uint64_t step, const Start& start);

 private:
  struct Batch;

  explicit NbdConnection(std::string uri) : uri_(std::move(uri)) {}
  Status connect();
  void drive();
  void wake() const;
  Status wait(Batch& batch);

  std::string uri_;
  std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> handle_{nbd_create(), nbd_close};
  Descriptor socket_;  // a duplicate, as libnbd closes its own when the connection breaks
  Descriptor wakeup_;
  std::atomic<bool> closing_ = false;
  std::thread driver_;

  std::mutex mutex_;  // guards every Batch; never held while calling libnbd
  std::condition_variable completed_;
};

}  // namespace safius::tools
