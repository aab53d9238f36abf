#pragma once

#include <memory>
#include <mutex>
#include <set>
#include <string>

#include "common/wire/lhash.pb.h"
#include "lhashd/checkpoint/checkpoint_reader.h"
#include "lhashd/roster.h"

namespace safius::lhashd {

// Answers a fileserver's calls on one connection from a snapshot. The idata and the names are the
// snapshot's; the rights and the keys are those of the present. It writes nothing and takes no
// locks. Thread-safe.
class SnapshotView {
 public:
  static bool is_opening(uint16_t method);
  // Answers VIEW. `core` and `connection` must outlive the result.
  static Result<std::unique_ptr<SnapshotView>> open(Core& core, Connection& connection,
                                                    const Frame& frame);
  SnapshotView(Core& core, Connection& connection, std::string name,
               std::unique_ptr<CheckpointReader> tables)
      : core_(core), connection_(connection), name_(std::move(name)), tables_(std::move(tables)) {}

  static bool answers(uint16_t method);
  // Posts the reply, unless it fails. Waits while storaged is away.
  Status handle(const Frame& frame);

 private:
  template <typename Call, typename Reply>
  Status answer(const Frame& frame,
                Result<Reply> (SnapshotView::*handler)(const Caller&, const Call&));
  Status dispatch(const Frame& frame);

  Result<lhash::AttachReply> attach(const Caller& caller, const lhash::AttachCall&);
  Result<lhash::ReclaimReply> reclaim(const Caller& caller, const lhash::ReclaimCall& call);
  Result<lhash::Empty> renew(const Caller& caller, const lhash::Empty&);
  Result<lhash::LockReply> lock(const Caller& caller, const lhash::LockCall& call);
  Result<lhash::Filegroup> get(const Caller& caller, const lhash::GetFilegroupCall& call);
  Result<lhash::ListFilegroupsReply> list(const Caller& caller,
                                          const lhash::ListFilegroupsCall& call);

  Result<lhash::LockReply::Entry> look_up(UserId user, InodeNumber inode);
  Result<bool> may_read(UserId user, InodeNumber inode, FilegroupId then);
  Result<FilegroupId> present_filegroup(InodeNumber inode);

  Core& core_;
  Connection& connection_;
  const std::string name_;
  const std::unique_ptr<CheckpointReader> tables_;
  std::mutex mutex_;
  std::set<FilegroupId> used_;  // the rights that its cached inodes rest on
};

}  // namespace safius::lhashd
