// The pass over every inode, and what can be judged from one version of one inode alone.
#include "fs/file_type.h"
#include "fs/inode_shape.h"
#include "tools/fsck/checking.h"

namespace safius::fsck {
namespace {

// What one reading found. Repairs come after it, as it may hold a shared lock.
struct Surveyed {
  InodeRow row;
  StoredInode inode;
  std::vector<Fault> faults;
  bool is_usable = false;
  bool is_directory = false;
  uint64_t blocks = 0;
  uint64_t allocated_bytes = 0;
  uint32_t subdirectories = 0;
  std::optional<Entries> salvaged;  // of a directory that is damaged for good
};

class Survey {
 public:
  explicit Survey(Checking& checking) : checking_(checking), examiner_(checking.examiner) {}

  Status run() {
    TRY(examiner_.read_all(
        {}, [](const InodeRow&) { return true; },
        [this](const Version& version) { return read(version); },
        [this](const InodeRow& row, Examiner::Outcome outcome) { return conclude(row, outcome); }));
    for (const InodeNumber directory : checking_.directories.find_circles()) {
      checking_.names.suspect(directory);
    }
    return {};
  }

 private:
  // An entry and the inode that it names give the same item if they agree.
  void add_name(fs::Link link, FilegroupId filegroup, InodeNumber parent, int64_t count) {
    const bool is_top = examiner_.is_top(link.inode);
    ByteWriter item;
    item.put(link.inode).put(link.type).put(is_top ? FilegroupId{} : filegroup);
    if (is_top || link.type == fs::kDirectoryType) item.put(parent);
    checking_.names.add(link.inode, item.view(), count);
  }

  bool is_volume(const InodeRow& row) const {
    const Filegroup* const filegroup = examiner_.find_filegroup(row.idata.filegroup);
    return filegroup != nullptr && filegroup->kind == FilegroupKind::kVolume &&
           filegroup->top == row.number;
  }

  // Null if it has none. A wrong link count is another matter.
  const char* problem_of_shape(const Version& version) const {
    if (version.row.state != InodeRow::State::kLive) return nullptr;
    if (version.inode.is_orphan) return "it says that it has been deleted";
    const ContentState& content = version.inode.content;
    fs::InodeShape shape{version.inode.attributes, content.size, content.record_bytes};
    shape.attributes.links = 2;
    // A filegroup that is newer than this run may be a volume.
    const bool is_known = examiner_.find_filegroup(version.row.idata.filegroup) != nullptr;
    return !is_known || is_volume(version.row) ? nullptr : fs::problem_of(shape);
  }

  // What a reading that is cut short adds to the sums only makes more suspects.
  Status read(const Version& version) {
    const InodeRow& row = version.row;
    last_ = {row, version.inode};
    const std::vector<Slot>& slots = version.tree.root().slots;
    if (!slots.empty() && slots.front().record)
      last_.allocated_bytes = slots.front().record_bytes();
    ASSIGN(last_.faults, examiner_.walk(version, [&](const TreeBlock& block) -> Status {
      const Pointer& pointer = block.pointer;
      checking_.blocks.add(row.number,
                           bytes_of(block_item(row.number, pointer.address, pointer.size)), 1);
      ++last_.blocks;
      if (block.role == TreeBlock::Role::kRecord) last_.allocated_bytes += pointer.size;
      return {};
    }));
    if (version.fault) return {};
    if (const char* const problem = problem_of_shape(version)) {
      const TreeBlock block{.pointer = {row.idata.address, {}, row.idata.size}};
      last_.faults = {{Flaw::kMalformed, block, fmt::format("is malformed: {}", problem)}};
      return {};
    }
    last_.is_usable = true;
    last_.is_directory = version.is_directory() && row.state == InodeRow::State::kLive;
    return last_.is_directory ? read_entries(version) : Status();
  }

  Status read_entries(const Version& version) {
    ASSIGN(const auto fault, examiner_.list(version, [&](std::string_view, fs::Link link) {
      add_name(link, version.row.idata.filegroup, version.row.number, 1);
      last_.subdirectories += link.type == fs::kDirectoryType ? 1 : 0;
    }));
    if (!fault) return {};
    if (last_.faults.empty()) last_.faults = {*fault};
    Entries entries;
    ASSIGN(const bool is_final,
           examiner_.salvage(version, [&](std::string_view name, fs::Link link) {
             entries.emplace(name, link);
             checking_.names.suspect(link.inode);
           }));
    if (is_final) last_.salvaged = std::move(entries);
    return {};
  }

  Status conclude(const InodeRow& listed, Examiner::Outcome outcome) {
    if (outcome == Examiner::Outcome::kGone) return {};
    checking_.directories.note_seen(listed.number);
    if (outcome == Examiner::Outcome::kBusy) {
      if (!is_volume(listed)) checking_.directories.add_directory(listed.number, {});
      checking_.skip_busy(listed);
      return {};
    }
    checking_.report.blocks += last_.blocks;
    ++checking_.report.inodes;
    if (checking_.options.progress) checking_.options.progress(checking_.report.inodes);
    const InodeRow& row = last_.row;
    if (row.state == InodeRow::State::kAbandoned) {
      // Its fileserver may have deleted it and retired just as it was listed.
      ASSIGN(const InodeRow now, examiner_.tables.inode(row.number));
      if (now.state != InodeRow::State::kAbandoned) return {};
      return checking_.found(checking_.problem(
          Flaw::kAbandonedOrphan, row,
          "it was deleted by a fileserver that has no lease; that fileserver's user or the "
          "administrator can repair this"));
    }
    if (row.state != InodeRow::State::kLive) return {};
    index_inode();
    return last_.faults.empty() ? check_counts() : report_faults();
  }

  void index_inode() {
    const InodeRow& row = last_.row;
    const Attributes& attributes = last_.inode.attributes;
    if (is_volume(row)) return;
    const bool is_top = examiner_.is_top(row.number);
    if (last_.is_directory || !last_.is_usable) {
      checking_.directories.add_directory(row.number, is_top ? InodeNumber{} : attributes.parent);
    }
    if (!last_.is_usable || (is_top && attributes.parent == row.number)) return;
    if (attributes.links == 0) checking_.names.suspect(row.number);
    add_name({row.number, fs::link_type_of(attributes.mode)}, row.idata.filegroup,
             attributes.parent, last_.is_directory ? -1 : -int64_t{attributes.links});
  }

  // One new version mends both.
  Status check_counts() {
    const InodeRow& row = last_.row;
    const uint64_t allocated =
        std::exchange(last_.inode.content.allocated_bytes, last_.allocated_bytes);
    const uint32_t links = last_.inode.attributes.links;
    if (last_.is_directory) last_.inode.attributes.links = 2 + last_.subdirectories;
    std::optional<Status> rewritten;
    const auto rewrite = [&] {
      if (!rewritten) rewritten = checking_.surgeon.rewrite(row, last_.inode);
      return *rewritten;
    };
    if (allocated != last_.allocated_bytes) {
      TRY(checking_.found(
          checking_.problem(Flaw::kWrongAllocatedSize, row,
                            fmt::format("it counts {} allocated bytes, and its records have {}",
                                        allocated, last_.allocated_bytes)),
          rewrite));
    }
    if (links == last_.inode.attributes.links) return {};
    return checking_.found(
        checking_.problem(Flaw::kWrongLinkCount, row,
                          fmt::format("it counts {} links, and has {} subdirectories", links,
                                      last_.subdirectories)),
        rewrite);
  }

  // A file keeps its unreadable ranges: a hole there would read as zeros.
  Status report_faults() {
    const InodeRow& row = last_.row;
    const Fault& first = last_.faults.front();
    for (const Fault& fault : last_.faults) {
      if (checking_.faulty_blocks.size() >= kMaxListed) break;
      checking_.faulty_blocks.emplace(row.number, fault.block.pointer.address);
    }
    Problem problem = checking_.problem(first.flaw, row, first.describe());
    if (last_.faults.size() > 1) {
      problem.detail += fmt::format(", and {} more nodes are unusable", last_.faults.size() - 1);
    }
    Surgeon& surgeon = checking_.surgeon;
    if (last_.salvaged) {
      return checking_.found(std::move(problem), [&] {
        return surgeon.refill_directory(row, last_.inode, *last_.salvaged);
      });
    }
    if (last_.is_usable || !first.is_final()) return checking_.found(std::move(problem));
    // Without its top a share would end, and the inodes in it would be lost as well.
    const bool keeps_share = examiner_.is_top(row.number) && !is_volume(row);
    return checking_.found(std::move(problem), [&] {
      return keeps_share ? surgeon.rewrite(row, surgeon.new_directory(row.number))
                         : surgeon.delete_inode(row);
    });
  }

  Checking& checking_;
  Examiner& examiner_;
  Surveyed last_;
};

}  // namespace

Status survey_inodes(Checking& checking) { return Survey(checking).run(); }

}  // namespace safius::fsck
