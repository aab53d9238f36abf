#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <variant>

#include "fs/directory_page.h"
#include "nbd_volmgr/fileserver.h"
#include "nbd_volmgr/stored_inode.h"
#include "tools/fsck/fsck.h"
#include "tools/fsck/site_tables.h"

namespace safius::fsck {

// A block of an inode, and the bytes that depend on it.
struct TreeBlock {
  enum class Role : uint8_t { kInode, kNode, kRecord };

  Role role = Role::kInode;
  Pointer pointer;  // with no key for the inode block
  uint64_t offset = 0;
  uint64_t length = 0;

  std::string describe() const;  // "the node over bytes 0 to 16777215 (block …)"
};

// Why a block of an inode's current version cannot be used.
struct Fault {
  Flaw flaw = Flaw::kMalformed;
  TreeBlock block;
  std::string cause;

  // Trying again will never help.
  bool is_final() const { return flaw != Flaw::kUnreadable; }
  std::string describe() const { return block.describe() + " " + cause; }
};

// One committed version of an inode.
struct Version {
  InodeRow row;
  std::optional<Fault> fault;  // of the inode block; then `inode` and `tree` are empty
  StoredInode inode;
  Tree tree;
  std::optional<SymmetricKey> box_key;  // if the box opens

  bool is_directory() const;
};

// Reads committed versions of inodes, mostly with no lock, and tells damage from a version that has
// been replaced. Not thread-safe.
class Examiner {
 public:
  enum class Outcome : uint8_t {
    kRead,
    kGone,  // deleted, or no longer for this user to read
    kBusy,  // it cannot be locked, and changes faster than it can be read
  };
  // Gives kStale if, and only if, a call below did.
  using Reading = std::function<Status(const Version&)>;
  using BlockVisitor = std::function<Status(const TreeBlock&)>;
  using EntryVisitor = std::function<void(std::string_view name, fs::Link link)>;

  // Runs `work` with an examiner on a fileserver of its own, which then commits and signs off.
  static Status run(const Env& env, const Profile& profile, std::string_view job,
                    const std::function<Status(Examiner&)>& work);

  // Runs `reading` on the version of `row` or a later one. If that is replaced meanwhile, it runs
  // again from the start on the next.
  Result<Outcome> read(InodeRow row, const Reading& reading);
  Result<Outcome> read(InodeNumber number, const Reading& reading);
  // read() for each inode in the buckets that `is_wanted`, and then `after` with the outcome.
  Status read_all(const BucketSet& buckets, const std::function<bool(const InodeRow&)>& is_wanted,
                  const Reading& reading,
                  const std::function<Status(const InodeRow&, Outcome)>& after);

  // These are for use within a Reading, and give kStale if the version has been replaced.

  // Visits the inode block and every pointer. Returns the faults of the nodes that it could not
  // open, or of the inode block. It loads no record.
  Result<std::vector<Fault>> walk(const Version& version, const BlockVisitor& visit);
  // Visits a directory's entries as far as the first fault, which it returns.
  Result<std::optional<Fault>> list(const Version& version, const EntryVisitor& visit);
  // Visits what entries are left in each page by itself. False if a fault may yet pass.
  Result<bool> salvage(const Version& version, const EntryVisitor& visit);
  // A block's ciphertext.
  Result<std::variant<CachedBlock, Fault>> load(const InodeRow& row, const TreeBlock& block);

  // Null unless its top inode was live when the examiner started.
  const Filegroup* find_filegroup(FilegroupId id) const;
  // Empty likewise.
  std::string name_of(FilegroupId id) const;
  bool is_top(InodeNumber inode) const { return tops_.contains(inode); }

  Fileserver& fileserver;
  SiteTables tables;
  std::map<FilegroupId, Filegroup> filegroups;

 private:
  class Pages;

  explicit Examiner(Fileserver& parts) : fileserver(parts), tables(parts.lhashd) {}
  Status list_all_filegroups();
  Result<Version> open(const InodeRow& row);
  Status unbox(Version& version, ByteView bytes);
  Status check_current(const InodeRow& row);
  Status walk_node(const Version& version, const Node& node, const NodePlace& place,
                   const BlockVisitor& visit, std::vector<Fault>& faults);

  std::set<InodeNumber> tops_;
};

}  // namespace safius::fsck
