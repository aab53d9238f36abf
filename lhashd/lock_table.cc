#include "lhashd/lock_table.h"

#include <algorithm>
#include <utility>

namespace safius::lhashd {
namespace {

using Outcome = LockAnswer::Outcome;

constexpr size_t kMaxRememberedGrants = 65536;

// The strongest mode that others may have beside `mode`.
LockMode room_beside(LockMode mode) {
  return mode == LockMode::kExclusive ? LockMode::kNone : LockMode::kShared;
}

bool stands_against(const auto& holder, const LockRequest& request) {
  return holder.mount != request.mount && holder.mode > room_beside(request.mode);
}

}  // namespace

template <typename Predicate>
void LockTable::remove_holders(Entry& entry, InodeNumber inode, Predicate chosen) {
  std::erase_if(entry.holders, [&](const Holder& holder) {
    if (!chosen(holder)) return false;
    mounts_[holder.mount].held.erase(inode);
    return true;
  });
}

// Takes out of the queue, in order, the requests for which `decide` has an answer.
template <typename Decide>
void LockTable::answer_waiting(Entry& entry, Decide decide) {
  size_t kept = 0;
  for (const LockRequest& request : entry.queue) {
    if (const std::optional<LockAnswer> answer = decide(request)) {
      auto& waiting = mounts_[request.mount].waiting;
      waiting.erase(waiting.find(request.inode));
      events_.emplace_back(Answered{request, *answer});
    } else {
      entry.queue[kept++] = request;
    }
  }
  entry.queue.resize(kept);
}

LockAnswer LockTable::try_lock(const LockRequest& request, bool despite_pause) {
  Entry& entry = entries_[request.inode];
  const Holder* own = find_holder(entry, request.mount);
  const bool open = (!paused_ || despite_pause) && entry.queue.empty();
  LockAnswer answer;
  if ((own != nullptr && own->mode >= request.mode) || (open && is_free_for(entry, request))) {
    answer = grant(entry, request);
  } else if (const auto refusal = refusal_by_hold(entry, request)) {
    answer = *refusal;
  }
  settle(request.inode);
  return answer;
}

void LockTable::enqueue(const LockRequest& request) {
  entries_[request.inode].queue.push_back(request);
  mounts_[request.mount].waiting.insert(request.inode);
  contended_.insert(request.inode);
  settle(request.inode);
}

void LockTable::release(MountId mount, InodeNumber inode, LockMode keep, uint64_t ticket) {
  const auto found = entries_.find(inode);
  if (found == entries_.end()) return;
  Holder* holder = find_holder(found->second, mount);
  if (holder == nullptr || holder->ticket != ticket) return;
  if (keep < holder->mode) holder->spell = ++last_spell_;
  holder->mode = std::min(holder->mode, keep);
  remove_holders(found->second, inode, [](const Holder& h) { return h.mode == LockMode::kNone; });
  settle(inode);
}

void LockTable::set_presence(MountId mount, Presence presence) {
  mounts_[mount].presence = presence;
  if (presence != Presence::kAway) settle_contended();
}

std::vector<uint32_t> LockTable::drop_waiting(MountId mount) {
  std::vector<uint32_t> calls;
  const auto inodes = std::exchange(mounts_[mount].waiting, {});
  for (const InodeNumber inode : inodes) {
    std::erase_if(entries_[inode].queue, [&](const LockRequest& request) {
      if (request.mount == mount) calls.push_back(request.call);
      return request.mount == mount;
    });
    settle(inode);
  }
  return calls;
}

void LockTable::drop_mount(MountId mount) {
  drop_waiting(mount);
  begin_reclaim(mount);
  finish_reclaim(mount);
  mounts_.erase(mount);
}

void LockTable::begin_reclaim(MountId mount) {
  for (const InodeNumber inode : mounts_[mount].held) {
    find_holder(entries_[inode], mount)->claimed = false;
  }
}

bool LockTable::reclaim(const LockRequest& claim, bool may_add) {
  if (mode_of(claim.mount, claim.inode) < claim.mode && !may_add) return false;
  Entry& entry = entries_[claim.inode];
  const auto against = [&](const Holder& holder) { return stands_against(holder, claim); };
  if (entry.pinned || std::any_of(entry.holders.begin(), entry.holders.end(), against)) {
    return false;
  }
  remember_grant(claim.inode);
  Holder& holder = add_holder(entry, claim.mount, claim.inode);
  holder = {.mount = claim.mount, .mode = claim.mode, .hold = claim.hold, .spell = holder.spell};
  settle(claim.inode);
  return true;
}

void LockTable::finish_reclaim(MountId mount) {
  std::vector<InodeNumber> unclaimed;
  for (const InodeNumber inode : mounts_[mount].held) {
    if (!find_holder(entries_[inode], mount)->claimed) unclaimed.push_back(inode);
  }
  for (const InodeNumber inode : unclaimed) {
    remove_holders(entries_[inode], inode, [&](const Holder& h) { return h.mount == mount; });
    settle(inode);
  }
}

void LockTable::set_paused(bool paused) {
  paused_ = paused;
  settle_contended();
}

void LockTable::pin(MountId mount, InodeNumber inode) {
  Entry& entry = entries_[inode];
  add_holder(entry, mount, inode).mode = LockMode::kExclusive;
  entry.pinned = true;
}

void LockTable::unpin(MountId mount, InodeNumber inode, Fate fate) {
  Entry& entry = entries_[inode];
  entry.pinned = false;
  if (fate != Fate::kStays) {
    answer_waiting(entry, [&](const LockRequest& request) -> std::optional<LockAnswer> {
      if (fate == Fate::kOrphaned && request.mount == mount) return std::nullopt;
      return LockAnswer{.outcome = Outcome::kAbsent};
    });
  }
  if (fate == Fate::kGone) remove_holders(entry, inode, [](const Holder&) { return true; });
  settle(inode);
}

std::vector<LockTable::Event> LockTable::take_events() { return std::exchange(events_, {}); }

LockMode LockTable::mode_of(MountId mount, InodeNumber inode) const {
  const auto found = entries_.find(inode);
  if (found == entries_.end()) return LockMode::kNone;
  for (const Holder& holder : found->second.holders) {
    if (holder.mount == mount) return holder.mode;
  }
  return LockMode::kNone;
}

std::optional<LockTable::Holding> LockTable::holder_of(InodeNumber inode) const {
  const auto found = entries_.find(inode);
  if (found == entries_.end()) return std::nullopt;
  std::optional<Holding> best;
  for (const Holder& holder : found->second.holders) {
    if (presence_of(holder.mount) == Presence::kLapsed) continue;
    if (!best || holder.hold) best = Holding{holder.mount, holder.mode};
  }
  return best;
}

std::vector<LockTable::Tenure> LockTable::tenures_of(MountId mount) const {
  std::vector<Tenure> tenures;
  const auto found = mounts_.find(mount);
  if (found == mounts_.end()) return tenures;
  for (const InodeNumber inode : found->second.held) {
    for (const Holder& h : entries_.at(inode).holders) {
      if (h.mount == mount) tenures.push_back({mount, inode, h.mode, h.ticket, h.spell});
    }
  }
  return tenures;
}

std::vector<LockTable::Tenure> LockTable::obstructions() const {
  std::vector<Tenure> tenures;
  for (const InodeNumber inode : contended_) {
    const Entry& entry = entries_.at(inode);
    for (const Holder& h : entry.holders) {
      const auto is_blocked = [&](const LockRequest& request) {
        return stands_against(h, request);
      };
      if (presence_of(h.mount) != Presence::kLapsed &&
          std::any_of(entry.queue.begin(), entry.queue.end(), is_blocked)) {
        tenures.push_back({h.mount, inode, h.mode, h.ticket, h.spell});
      }
    }
  }
  return tenures;
}

InodeNumber LockTable::highest_awaited(MountId mount) const {
  const auto found = mounts_.find(mount);
  if (found == mounts_.end() || found->second.waiting.empty()) return {};
  return *std::max_element(found->second.waiting.begin(), found->second.waiting.end());
}

size_t LockTable::held_count(MountId mount) const {
  const auto found = mounts_.find(mount);
  return found == mounts_.end() ? 0 : found->second.held.size();
}

size_t LockTable::waiting_count(MountId mount) const {
  const auto found = mounts_.find(mount);
  return found == mounts_.end() ? 0 : found->second.waiting.size();
}

Presence LockTable::presence_of(MountId mount) const {
  const auto found = mounts_.find(mount);
  return found == mounts_.end() ? Presence::kAway : found->second.presence;
}

LockTable::Holder* LockTable::find_holder(Entry& entry, MountId mount) {
  for (Holder& holder : entry.holders) {
    if (holder.mount == mount) return &holder;
  }
  return nullptr;
}

LockTable::Holder& LockTable::add_holder(Entry& entry, MountId mount, InodeNumber inode) {
  if (Holder* holder = find_holder(entry, mount)) return *holder;
  mounts_[mount].held.insert(inode);
  return entry.holders.emplace_back(Holder{.mount = mount, .spell = ++last_spell_});
}

std::optional<LockAnswer> LockTable::refusal_by_hold(const Entry& entry,
                                                     const LockRequest& request) const {
  for (const Holder& holder : entry.holders) {
    if (holder.hold && stands_against(holder, request) &&
        presence_of(holder.mount) == Presence::kPresent) {
      return LockAnswer{.outcome = Outcome::kHeld, .holder = holder.mount};
    }
  }
  return std::nullopt;
}

bool LockTable::is_free_for(const Entry& entry, const LockRequest& request) const {
  return !entry.pinned &&
         std::none_of(entry.holders.begin(), entry.holders.end(), [&](const Holder& holder) {
           return stands_against(holder, request) && presence_of(holder.mount) != Presence::kLapsed;
         });
}

LockAnswer LockTable::grant(Entry& entry, const LockRequest& request) {
  // A lapsed writer is not left a shared lock: it may have changes that nobody else can see.
  remove_holders(entry, request.inode, [&](const Holder& h) { return stands_against(h, request); });
  remember_grant(request.inode);
  Holder& holder = add_holder(entry, request.mount, request.inode);
  holder = {.mount = request.mount,
            .mode = std::max(holder.mode, request.mode),
            .hold = holder.hold || request.hold,
            .ticket = ++last_ticket_,
            .spell = holder.spell};
  return {.outcome = Outcome::kGranted, .ticket = holder.ticket};
}

void LockTable::remember_grant(InodeNumber inode) {
  if (granted_.size() < kMaxRememberedGrants) granted_.insert(inode);
}

bool LockTable::may_have_granted(InodeNumber inode) const {
  return granted_.size() == kMaxRememberedGrants || granted_.contains(inode);
}

void LockTable::recall_holders(Entry& entry, InodeNumber inode) {
  for (Holder& holder : entry.holders) {
    if (holder.hold || presence_of(holder.mount) != Presence::kPresent) continue;
    LockMode keep = holder.mode;
    for (const LockRequest& request : entry.queue) {
      if (request.mount != holder.mount) keep = std::min(keep, room_beside(request.mode));
      if (keep == LockMode::kNone) break;
    }
    if (keep < holder.mode && keep < holder.recalled_to) {
      holder.recalled_to = keep;
      events_.emplace_back(Recalled{holder.mount, inode, keep});
    }
  }
}

// Does all that a change to one entry makes possible, and drops the entry if it is unused.
void LockTable::settle(InodeNumber inode) {
  const auto found = entries_.find(inode);
  Entry& entry = found->second;
  if (!entry.queue.empty()) {
    // A grant with a hold refuses only requests behind it, so one pass does.
    bool blocked = paused_;
    answer_waiting(entry, [&](const LockRequest& request) -> std::optional<LockAnswer> {
      if (auto refusal = refusal_by_hold(entry, request)) return refusal;
      blocked = blocked || !is_free_for(entry, request);
      if (blocked) return std::nullopt;
      return grant(entry, request);
    });
    recall_holders(entry, inode);
  }
  if (!entry.queue.empty()) return;
  contended_.erase(inode);
  if (entry.holders.empty() && !entry.pinned) entries_.erase(found);
}

void LockTable::settle_contended() {
  for (const InodeNumber inode : std::vector(contended_.begin(), contended_.end())) settle(inode);
}

}  // namespace safius::lhashd
