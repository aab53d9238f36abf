#pragma once

#include <functional>
#include <set>
#include <string>
#include <vector>

#include "tools/fsck/paths.h"
#include "tools/fsck/surgeon.h"

// One run of fsck, and its stages. Nothing here is thread-safe.
namespace safius::fsck {

// Compares two collections in fixed memory: keyed hashes of their items, summed for each bucket of
// inodes. A bucket whose sums differ is a suspect, which may only have changed meanwhile.
class Balance {
 public:
  struct Batch {
    BucketSet buckets;
    uint64_t items = 0;  // on both sides
  };

  explicit Balance(Random& random) : key_(random.make<SipKey>()), buckets_(kInodeBuckets) {}

  // One side has positive counts, and the other negative ones.
  void add(InodeNumber inode, ByteView item, int64_t count);
  void suspect(InodeNumber inode) { buckets_[bucket_of(inode)].is_suspect = true; }
  // The suspects. A batch has more than `most_items` only if it is one bucket.
  std::vector<Batch> batches(uint64_t most_items) const;

 private:
  struct Bucket {
    uint64_t sum = 0;
    uint32_t items = 0;
    bool is_suspect = false;
  };

  const SipKey key_;
  std::vector<Bucket> buckets_;
};

// What the survey learnt of which inodes are directories.
class DirectoryIndex {
 public:
  // By rising number. `parent` is zero for an inode that could not be read.
  void add_directory(InodeNumber inode, InodeNumber parent) {
    parents_.emplace_back(inode, parent);
  }
  void note_seen(InodeNumber inode) { last_seen_[creator_of(inode)] = inode; }

  bool may_be_directory(const InodeRow& row) const;
  // One directory of each circle of parents.
  std::vector<InodeNumber> find_circles() const;

 private:
  std::optional<size_t> index_of(InodeNumber inode) const;

  std::vector<std::pair<InodeNumber, InodeNumber>> parents_;
  // A mount commits its inodes by rising number, so later ones are above these.
  std::map<MountId, InodeNumber> last_seen_;
};

struct Checking {
  Checking(Examiner& its_examiner, const Options& its_options);

  // With Options::repair, tries `repair`, and says why if that is refused.
  Status found(Problem problem, const std::function<Status()>& repair = {});
  // A problem of this inode, whose path is filled in at the end.
  Problem problem(Flaw flaw, const InodeRow& row, std::string detail) const;
  void skip(std::string why);
  void skip_busy(const InodeRow& row);
  // Bars lapsed mounts if this is a repair.
  Result<Roll> call_roll(const std::set<FilegroupId>& filegroups);

  Examiner& examiner;
  const Options& options;
  Surgeon surgeon;
  Paths paths;
  Report report;
  Balance blocks;  // trees against the ledger
  Balance names;   // entries against link counts and parents
  DirectoryIndex directories;
  // Those that the survey has reported, up to kMaxListed.
  std::set<std::pair<InodeNumber, Address>> faulty_blocks;
};

// Reads every inode once, deals with what is wrong within one, and fills in the trees' side of
// `blocks`, `names` and `directories`.
Status survey_inodes(Checking& checking);
// These two find out what is behind their suspects.
Status check_names(Checking& checking);
Status check_blocks(Checking& checking);

// An item of Checking::blocks.
std::string block_item(InodeNumber inode, const Address& address, uint32_t size);

}  // namespace safius::fsck
