#include "tests/sim/model.h"

#include <algorithm>

#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

std::string name_of(const Version& version) {
  return fmt::format("version {} of inode {}", version.id, raw(version.inode));
}

bool ended_before(const Version& version, Tick tick) {
  return version.ended != 0 && version.ended < tick;
}

}  // namespace

bool Version::descends_from(const Version& other) const {
  const Version* version = this;
  while (version != nullptr && version->id > other.id) version = version->parent;
  return version == &other;
}

RunId Model::begin_run() {
  runs_.emplace_back();
  return runs_.size() - 1;
}

Version& Model::change(RunId run, Tick began, InodeNumber inode, VersionId parent,
                       const Edit& edit) {
  Version version{.id = versions_.size() + 1,
                  .inode = inode,
                  .edit = edit,
                  .run = run,
                  .losses = runs_.at(run).losses,
                  .began = began};
  if (parent != 0) {
    version.parent = &find(inode, parent);
    version.size = version.parent->size;
    version.names = version.parent->names;
  } else if (inodes_.contains(inode)) {
    broken("intact", "inode number {} is given out twice", raw(inode));
  }
  if (edit.kind == Edit::Kind::kResize) version.size = edit.offset;
  if (edit.kind == Edit::Kind::kWrite) {
    version.size = std::max(version.size, edit.offset + edit.length);
  }
  trace("makes {} from {}: edit {} at {} for {}", name_of(version), parent, raw(edit.kind),
        edit.offset, edit.length);
  Version& kept = versions_.emplace_back(std::move(version));
  inodes_[inode].push_back(&kept);
  runs_.at(run).versions.push_back(&kept);
  return kept;
}

void Model::end_update(RunId run, Tick began) {
  const Tick ended = tick();
  for (Version* version : runs_.at(run).versions) {
    if (version->began == began) version->ended = ended;
  }
}

Version& Model::find(InodeNumber inode, VersionId id) {
  if (id == 0 || id > versions_.size() || at(id).inode != inode) {
    broken("intact", "inode {} has version {}, which nobody wrote there", raw(inode), id);
  }
  return at(id);
}

// A fileserver's changes commit in order, and those of one update together.
void Model::commit(Version& version) {
  if (version.committed != 0) return;
  version.committed = tick();
  if (version.passed_over != 0) {
    broken("fresh", "{} is committed, and a later read missed it", name_of(version));
  }
  const Version*& tip = tips_[version.inode];
  if (tip == nullptr || version.descends_from(*tip)) {
    tip = &version;
  } else if (!tip->descends_from(version)) {
    broken("durable", "{} and {} are both committed, and neither follows the other",
           name_of(version), tip->id);
  }
  if (version.parent != nullptr) commit(at(version.parent->id));
  for (Version* earlier : runs_.at(version.run).versions) {
    if (earlier->losses == version.losses &&
        (earlier->began == version.began || ended_before(*earlier, version.began))) {
      commit(*earlier);
    }
  }
}

void Model::pass_over(Version& version, std::string_view instead) {
  if (version.committed != 0) {
    broken("durable", "{} is committed, and a later read gave {}", name_of(version), instead);
  }
  if (version.passed_over != 0) return;
  version.passed_over = tick();
  trace("{} is passed over", name_of(version));
  tally("model: an uncommitted change is lost");
}

const Version& Model::saw(RunId run, Tick began, InodeNumber inode, VersionId id) {
  Version& seen = find(inode, id);
  trace("sees {}", name_of(seen));
  if (seen.passed_over != 0 && seen.passed_over < began) {
    broken("fresh", "{} is back, after a read had missed it", name_of(seen));
  }
  for (Version* other : inodes_.at(inode)) {
    if (ended_before(*other, began) && !seen.descends_from(*other)) {
      pass_over(*other, fmt::format("version {}", id));
    }
  }
  if (seen.run != run) commit(seen);
  return seen;
}

void Model::saw_none(Tick began, InodeNumber inode) {
  trace("sees no inode {}", raw(inode));
  const std::vector<Version*>& all = inodes_.at(inode);
  if (std::any_of(all.begin(), all.end(), [](const Version* each) { return each->is_orphan; })) {
    return;
  }
  for (Version* version : all) {
    if (ended_before(*version, began)) pass_over(*version, "no inode");
  }
}

const Version& Model::saw_in_snapshot(Tick began, InodeNumber inode, VersionId id) {
  Version& seen = find(inode, id);
  for (const Version* other : inodes_.at(inode)) {
    if (other->committed != 0 && other->committed < began && !seen.descends_from(*other)) {
      broken("durable", "a snapshot lacks {}, which was committed before", name_of(*other));
    }
  }
  commit(seen);
  return seen;
}

Tick Model::begin_flush(RunId run) {
  ++runs_.at(run).flushes;
  return tick();
}

void Model::end_flush(RunId id, Tick began, Flushed outcome) {
  Run& run = runs_.at(id);
  if (outcome == Flushed::kAll) run.flushed = std::max(run.flushed, began);
  if (outcome == Flushed::kSomeLost) run.excused = tick();
  if (--run.flushes > 0) return;
  for (Version* version : run.versions) {
    if (version->began > run.excused && ended_before(*version, run.flushed)) commit(*version);
  }
}

}  // namespace safius::sim
