#include "nbd_volmgr/plugin/exports.h"

#include <utility>

#include "common/log.h"
#include "common/text.h"

namespace safius {

Result<Export*> Exports::open(const std::string& name, bool writable) {
  const std::lock_guard lock(mutex_);
  auto found = exports_.find(name);
  if (found == exports_.end()) {
    ASSIGN(auto volume, Volume::open(manager_, name, writable));
    found = exports_.try_emplace(name).first;
    found->second.volume_ = std::move(volume);
  } else if (writable) {
    TRY(make_writable(found->second, name));
  }
  ++found->second.users_;
  return &found->second;
}

Status Exports::make_writable(Export& shared, const std::string& name) {
  if (shared.volume_ && shared.volume_->writable()) return {};
  const std::lock_guard lock(shared.mutex_);
  const uint64_t stamp = shared.volume_ ? shared.volume_->stamp() : 0;
  shared.volume_.reset();
  auto volume = Volume::open(manager_, name, true);
  Status status = volume ? Status() : Failure(volume.error());
  if (!volume) volume = Volume::open(manager_, name, false);
  // The readers must not carry on if a writer slipped in between.
  if (volume && (*volume)->stamp() == stamp) {
    shared.volume_ = std::move(*volume);
  } else if (status) {
    status = fail(Errc::kBusy, "volume {} changed under this server's readers", quote(name));
  }
  return status;
}

void Exports::close(const std::string& name) {
  const std::lock_guard lock(mutex_);
  const auto found = exports_.find(name);
  if (--found->second.users_ > 0) return;
  // Committing first frees the lock as the volume closes, ready for whoever comes next.
  const auto flush = [](Volume& volume) { return volume.flush(); };
  if (const Status flushed = found->second.with_volume(flush); !flushed) {
    log::error("closing volume {}: {}", quote(name), flushed.error().message);
  }
  exports_.erase(found);
}

}  // namespace safius
