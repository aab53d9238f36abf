#pragma once

#include <cstdint>

#include "common/wire/lhash.pb.h"
#include "lhashd/core.h"

// The calls about inode locks and advisory locks. None of them waits: those that cannot be answered
// yet are answered by a later deliver(). On success a call has posted its reply, or will.
namespace safius::lhashd {

Status lock_inodes(Core& core, Connection& connection, uint32_t id, const lhash::LockCall& call);
Status release_locks(Core& core, Connection& connection, const lhash::ReleaseNotice& notice);
Status lock_range(Core& core, Connection& connection, uint32_t id,
                  const lhash::RangeLockCall& call);

// The caller of the rest holds Core::mutex.

// Posts what the lock tables have to tell. Must follow every change to them, under the same lock.
void deliver(Core& core);
void answer_range_call(Core& core, const Mount& mount, const RangeCall& call);

// What the i-tbl and the rules say to a request.
struct Eligibility {
  lhash::LockReply::Outcome outcome = lhash::LockReply::ABSENT;  // or GRANTED or DENIED
  InodeRow row;  // for a rename lock, all zeros but the filegroup
};
Result<Eligibility> look_up(Core& core, const Mount& mount, InodeNumber inode, LockMode mode);
// The same for a lock that the mount asks for or claims. It records a refusal as an incident.
Result<Eligibility> judge(Core& core, const Mount& mount, const LockRequest& request,
                          Gravity gravity);
// kStale or kDenied unless the mount may set advisory locks of this mode on the inode.
Status check_range_access(Core& core, const Mount& mount, InodeNumber inode, LockMode mode);
// Takes away the locks of both kinds that the mount's user no longer has the access for.
Status drop_forbidden_locks(Core& core, const Mount& mount);
// Takes away the advisory locks whose holders lack the access, once the inode is in this filegroup.
void drop_forbidden_ranges(Core& core, InodeNumber inode, FilegroupId filegroup);

void fill_idata(const Idata& idata, lhash::LockReply::Entry& entry);
Result<LockMode> parse_mode(uint32_t mode);
Result<RangeLock> parse_range(MountId mount, const lhash::RangeLock& message);
Status check_message_size(int locks);
Failure too_many_locks();

}  // namespace safius::lhashd
