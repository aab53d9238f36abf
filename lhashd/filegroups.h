#pragma once

#include <cstdint>

#include "common/statements/commit.h"
#include "common/wire/lhash.pb.h"
#include "lhashd/amendment.h"

// Filegroups, from their making to their forgetting. The caller never holds Core::mutex.
namespace safius::lhashd {

// Syncs, and on success posts the reply once storaged has granted the rule.
Status create_filegroup(Core& core, Connection& connection, uint32_t id,
                        const lhash::CreateFilegroupCall& call);
Result<lhash::Filegroup> get_filegroup(Core& core, const Connection& connection,
                                       const Caller& caller, const lhash::GetFilegroupCall& call);
Result<lhash::ListFilegroupsReply> list_filegroups(Core& core, UserId user,
                                                   const lhash::ListFilegroupsCall& call);

Status finish_move(Amendment& change, const Caller& caller, const lhash::FinishMoveCall& call);
Status set_codec(Amendment& change, const Caller& caller, const lhash::SetCodecCall& call);

// Adds to a commit's batch what follows from a change to the filegroup's top inode.
Status follow_top_inode(MountId mount, const InodeChange& change, FilegroupRow row, Batch& batch);

// The same for an inode that leaves its filegroup or loses its name, if a share awaits it as its
// top. Returns whether one did.
Result<bool> follow_unmoved_top(Journal& journal, const InodeChange& change, Batch& batch);
// Frees the name of a filegroup whose top inode nobody will reach. Its other inodes stay.
void abandon_filegroup(FilegroupRow& row, Batch& batch);

// Durably, for a mount that is busy retiring. One that a snapshot has keeps its members and keys.
Status forget_topless_filegroups(Core& core, MountId mount);

}  // namespace safius::lhashd
