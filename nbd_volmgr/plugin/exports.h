#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>

#include "nbd_volmgr/volume.h"

namespace safius {

// One volume as all of a server's connections share it, so that a flush on one covers them all.
class Export {
 public:
  // Runs `use` on the open volume.
  template <typename Use>
  auto with_volume(Use use) -> decltype(use(std::declval<Volume&>())) {
    const std::shared_lock lock(mutex_);
    if (!volume_)
      return fail(Errc::kFenced, "the volume went to another fileserver; connect again");
    return use(*volume_);
  }

 private:
  friend class Exports;

  std::shared_mutex mutex_;
  std::unique_ptr<Volume> volume_;
  size_t users_ = 0;
};

// The volumes that a server has open. Each keeps its lock while it has users. Thread-safe.
class Exports {
 public:
  explicit Exports(VolumeManager& manager) : manager_(manager) {}

  // Each success needs a close(), and the result is good until then.
  Result<Export*> open(const std::string& name, bool writable);
  void close(const std::string& name);

 private:
  Status make_writable(Export& shared, const std::string& name);

  VolumeManager& manager_;
  std::mutex mutex_;
  std::map<std::string, Export> exports_;
};

}  // namespace safius
