#pragma once

#include <span>
#include <string>

#include "tests/peer/peer.h"

// A client that asks for as much as the servers allow, and for more. An error means that a step
// within the limits failed.
namespace safius::peer {

// Each tries some limits, and reports "NAME at" and "NAME past" for each.
Status try_frame_limits(const Profile& profile);
Status try_batch_limits(const Profile& profile);
Status try_unsigned_limits(const Profile& profile);
// These commit inodes that are no files, and so leave the site unfit for fsck.
Status try_commit_limits(const Profile& profile);
Status try_lock_limits(const Profile& profile);

// Opens up to `count` connections, reports the first that is refused, and prints "ready" with the
// number that were not. It then keeps them until it is killed, and `manner` says what each does:
//   idle      nothing
//   trickle   begins `frame`, and sends the rest a byte at a time
//   deaf      sends `frame` over and over, and reads nothing
//   pipeline  the same, and reads the answers
Status flood(const Profile& profile, const Peer& server, size_t count, const std::string& manner,
             const std::string& frame);

}  // namespace safius::peer
