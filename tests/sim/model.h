#pragma once

#include <deque>
#include <map>
#include <string>
#include <vector>

#include "common/ids.h"

namespace safius::sim {

// Orders what the applications do.
using Tick = uint64_t;
// Each change gives its inode a new one, which is stored with the inode's attributes.
using VersionId = uint64_t;
// One run of one fileserver.
using RunId = size_t;
// The files that a directory names.
using Names = std::map<std::string, InodeNumber>;

struct Edit {
  enum class Kind : uint8_t { kNone, kWrite, kZero, kResize };

  Kind kind = Kind::kNone;
  uint64_t offset = 0;  // or the new size
  uint64_t length = 0;
};

struct Version {
  VersionId id = 0;
  InodeNumber inode{};
  const Version* parent = nullptr;
  Edit edit;
  uint64_t size = 0;
  Names names;
  bool is_orphan = false;
  std::vector<Edit> blurs;  // calls that failed after they changed some of their bytes

  RunId run = 0;
  uint64_t losses = 0;  // of the run, before this
  Tick began = 0;       // shared by the versions of one update
  Tick ended = 0;
  Tick committed = 0;  // when that became known
  Tick passed_over = 0;

  bool descends_from(const Version& other) const;
};

// What the applications were told, and what follows from it. It knows nothing of blocks, locks or
// messages. A change is *committed* once a flush has covered it or another fileserver has seen it,
// and *passed over* once a later read has missed it. No change may be both. Each call ends the run
// if a promise is broken.
class Model {
 public:
  Tick tick() { return ++ticks_; }
  RunId begin_run();

  // Within the update. `parent` is 0 for a new inode.
  Version& change(RunId run, Tick began, InodeNumber inode, VersionId parent, const Edit& edit);
  // The update has returned.
  void end_update(RunId run, Tick began);
  void blur(VersionId version, const Edit& edit) { at(version).blurs.push_back(edit); }

  // A call that `began` found this version, or no inode.
  const Version& saw(RunId run, Tick began, InodeNumber inode, VersionId id);
  void saw_none(Tick began, InodeNumber inode);
  // The same in a snapshot that was asked for at `began`.
  const Version& saw_in_snapshot(Tick began, InodeNumber inode, VersionId id);

  // The fileserver has dropped changes, as it may if the next flush says so.
  void on_loss(RunId run) { ++runs_.at(run).losses; }
  Tick begin_flush(RunId run);
  enum class Flushed : uint8_t { kAll, kSomeLost, kFailed };
  void end_flush(RunId id, Tick began, Flushed outcome);

 private:
  struct Run {
    std::vector<Version*> versions;
    uint64_t losses = 0;
    Tick excused = 0;  // the changes that began before this may have been lost
    // Of the flushes that overlap, only one reports a loss. So they are judged together.
    size_t flushes = 0;
    Tick flushed = 0;
  };

  Version& at(VersionId id) { return versions_.at(id - 1); }
  Version& find(InodeNumber inode, VersionId id);
  void commit(Version& version);
  void pass_over(Version& version, std::string_view instead);

  Tick ticks_ = 0;
  std::deque<Version> versions_;
  std::map<InodeNumber, std::vector<Version*>> inodes_;
  std::map<InodeNumber, const Version*> tips_;  // the latest committed
  std::deque<Run> runs_;
};

}  // namespace safius::sim
