#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/statements/order.h"
#include "lhashd/checkpoint/checkpoint_reader.h"
#include "lhashd/storage_line.h"

namespace safius {
class ClientLink;
}

namespace safius::lhashd {

inline constexpr size_t kMaxSnapshots = 1024;
static_assert(kMaxSnapshots + 2 <= kMaxHolds);

struct SnapshotRow {
  CheckpointRoot root;
  uint64_t last_filegroup = 0;  // no later one is in it

  void write_to(ByteWriter& writer) const;
  static SnapshotRow read_from(ByteReader& reader);
};

// The named checkpoints, and the deleted filegroups whose members and keys they still need.
// Thread-safe, but only the Checkpointer changes it, one change at a time. Changes are durable on
// return.
class Snapshots {
 public:
  using Rows = std::map<std::string, SnapshotRow, std::less<>>;

  explicit Snapshots(Core& core) : core_(core), line_(core) {}
  Status load();

  Rows all();
  // kInvalid, kExists or kLimit unless a snapshot can be added under this name.
  Status check_new(std::string_view name);
  // Says that the checkpoint with this hold is to be a snapshot, before it is cut; 0 for none.
  void expect(uint32_t hold);
  Status add(std::string_view name, const CheckpointRoot& root);
  // Also disconnects its readers. kNotFound.
  Status erase(std::string_view name);

  // kNotFound. `link` is disconnected when the snapshot is deleted. The result must not outlive
  // this object, and gives kUnavailable while storaged is away.
  Result<std::unique_ptr<CheckpointReader>> read(std::string_view name,
                                                 const std::shared_ptr<ClientLink>& link);
  bool has(uint32_t hold);

  // For a filegroup that has lost its top inode. If a snapshot may have it, adds a note of that to
  // the batch and returns true; the caller must then leave it as it is.
  bool keep(FilegroupId id, Batch& batch);
  // Erases the kept filegroups that no snapshot needs any more. The caller holds no lock.
  Status forget_filegroups();

 private:
  // The latest hold, up to `limit`, of a snapshot that may have the filegroup; or 0.
  uint32_t last_hold_with(FilegroupId id, uint32_t limit);
  Result<std::string> load_page(const BlockRef& page);

  Core& core_;
  const std::shared_ptr<PageCache> cache_ = std::make_shared<PageCache>();
  std::mutex mutex_;
  Rows rows_;
  uint32_t expected_hold_ = 0;
  std::multimap<uint32_t, std::weak_ptr<ClientLink>> readers_;  // by hold
  std::mutex line_mutex_;
  StorageLine line_;
};

}  // namespace safius::lhashd
