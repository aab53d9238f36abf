#pragma once

#include <condition_variable>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include "storaged/pack_format.h"

namespace safius::storaged {

// While a copy exists, compaction leaves the pack alone.
using PackPin = std::shared_ptr<const void>;

struct Record {
  RecordHeader header;
  ByteView digests;  // copied; empty for a link, or if `bytes` starts with them
  ByteView bytes;    // written from where they are
};

// The packs as one append-only log. Thread-safe, and appends overlap with each other and with a
// sync; but sync(), seal(), close() and appends of new links must come one at a time.
//
// A failed write or sync ends an epoch. Every open pack is given up, and nothing that was appended
// in that epoch and not yet synced may be relied on. The next append starts a new pack.
class PackLog {
 public:
  struct Appended {
    Location first;  // the other records follow with no gaps
    PackPin pin;
    uint64_t epoch = 0;
  };
  struct PackInfo {
    PackId id = 0;
    uint64_t bytes = 0;
    bool in_use = false;  // open or pinned; once false, it stays so
    bool is_fragmented = false;
  };
  struct Sealed {
    std::map<PackId, uint64_t> packs;  // with sizes that no later failure cuts back
    PackId next_pack = 0;
  };

  PackLog(PackStore& store, const PackFormat& format, const std::map<PackId, uint64_t>& packs,
          uint64_t pack_bytes);

  // Takes over from recovery. New packs come after `position`. With a `refusal`, none is started.
  void resume(Mark mark, Location position, std::optional<Error> refusal);
  // Fails with that refusal.
  Status check_writable() const;
  uint64_t epoch() const;

  Result<Appended> append(std::span<const Record> records);
  // Appends new links, of which `last` is the last, unless `epoch` is over.
  Result<Appended> append_links(std::span<const Record> records, const Link& last, uint64_t epoch);
  // Makes every finished append of `epoch` durable, and returns where the log then ended.
  Result<Location> sync(uint64_t epoch);
  // Notes in the log how many packs have been compacted. Not durable before the next sync.
  Status count_compactions(uint64_t compactions);
  // The same for the sequence number of the base.
  Status note_base(uint64_t sequence);
  // Ends the current pack.
  void roll();
  // Ends the current pack, waits for the appends under way, and syncs them or gives them up.
  Sealed seal();
  // Whether a full pack still waits for its last sync.
  bool has_unsynced_pack() const;
  // Marks a clean stop, unless nothing has been written.
  Status close();

  std::vector<PackInfo> packs(PackId first = 0) const;
  uint64_t total_bytes() const;
  Status remove(PackId pack);

 private:
  struct OpenPack;
  struct Known {
    uint64_t bytes = 0;
    std::weak_ptr<const void> pin;
    bool is_half_removed = false;  // its removal failed, perhaps only at the sync
  };
  using Lock = std::unique_lock<std::mutex>;

  Status start_pack();
  Status make_room(std::span<const Record> records);
  // These release `lock` while they write.
  Result<Appended> write(Lock& lock, std::span<const Record> records);
  Status write_mark(Lock& lock, bool stopped);
  Status write_records(PackWriter& writer, Location at, std::span<const Record> records) const;
  void resize(PackId pack, uint64_t bytes);
  void note_removal(PackId pack, const Status& removed);
  void forget_removed_packs();
  void end_epoch(const Error& cause);

  PackStore& store_;
  const PackFormat& format_;
  const uint64_t pack_bytes_;

  mutable std::mutex mutex_;
  std::map<PackId, Known> packs_;
  uint64_t total_bytes_ = 0;
  PackId next_pack_ = 1;
  std::shared_ptr<OpenPack> current_;
  std::vector<std::shared_ptr<OpenPack>> open_;  // the current pack, and those that need a sync
  std::condition_variable write_done_;
  Mark mark_;
  std::string appended_grant_;  // of link mark_.appended
  std::optional<Error> refusal_;
  uint64_t marked_durable_ = 0;
  uint64_t epoch_ = 0;
  Error failure_{Errc::kIo, {}};  // what ended the last epoch
};

}  // namespace safius::storaged
