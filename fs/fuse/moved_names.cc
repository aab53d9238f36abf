#include "fs/fuse/moved_names.h"

#include <utility>

namespace safius::fs {
namespace {

constexpr Duration kSecondTryTime = std::chrono::seconds(10);

}  // namespace

fuse_ino_t StandIns::make(InodeNumber inode, KernelName name) {
  const std::lock_guard lock(mutex_);
  do {
    ++last_;
  } while (last_ <= FUSE_ROOT_ID || !stand_ins_.emplace(last_, StandIn{inode}).second);
  put_at(name, last_);
  return last_;
}

InodeNumber StandIns::inode_of(fuse_ino_t node) const {
  const std::lock_guard lock(mutex_);
  const auto found = stand_ins_.find(node);
  return found == stand_ins_.end() ? InodeNumber{} : found->second.inode;
}

void StandIns::forget(fuse_ino_t node) {
  const std::lock_guard lock(mutex_);
  const auto forgotten = stand_ins_.extract(node);
  if (!forgotten) return;
  const auto place = places_.find(forgotten.mapped().place);
  if (place != places_.end() && place->second == node) places_.erase(place);
}

void StandIns::renamed(KernelName from, KernelName to, bool is_exchange) {
  const std::lock_guard lock(mutex_);
  const std::optional<fuse_ino_t> source = take_from(from);
  const std::optional<fuse_ino_t> target = take_from(to);
  if (source) put_at(to, *source);
  if (target && is_exchange) put_at(from, *target);
}

bool StandIns::displace(KernelName name) {
  const std::lock_guard lock(mutex_);
  return take_from(name).has_value();
}

std::optional<fuse_ino_t> StandIns::take_from(KernelName name) {
  const auto taken = places_.extract(Place(name.parent, name.name));
  return taken ? std::optional(taken.mapped()) : std::nullopt;
}

void StandIns::put_at(KernelName name, fuse_ino_t node) {
  const Place& place = stand_ins_.at(node).place = Place(name.parent, name.name);
  places_[place] = node;
}

void MoveAttempts::add(uint32_t thread, Attempt attempt) {
  const std::lock_guard lock(mutex_);
  std::erase_if(attempts_, [&](const auto& earlier) {
    return earlier.second.made_at + kSecondTryTime < attempt.made_at;
  });
  attempts_.insert_or_assign(thread, std::move(attempt));
}

bool MoveAttempts::is_repeated(uint32_t thread, const SystemCall& call, Instant asked) {
  const std::lock_guard lock(mutex_);
  const auto found = attempts_.find(thread);
  return found != attempts_.end() && found->second.call == call &&
         asked < found->second.made_at + kSecondTryTime;
}

std::optional<MoveAttempts::Attempt> MoveAttempts::take(uint32_t thread, InodeNumber inode) {
  const std::lock_guard lock(mutex_);
  const auto found = attempts_.find(thread);
  if (found == attempts_.end() || found->second.inode != inode) return std::nullopt;
  return std::move(attempts_.extract(found).mapped());
}

}  // namespace safius::fs
