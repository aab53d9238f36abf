#pragma once

#include <map>
#include <optional>
#include <span>
#include <unordered_map>

#include "common/ledger/ledger.h"
#include "storaged/index.h"
#include "storaged/pack_log.h"

namespace safius::storaged {

// Changes to the index that are written together, with its totals kept in step. Reads see the
// changes so far. One exists at a time, on one thread. Dropping it changes nothing.
class Transaction final : public LedgerRows {
 public:
  // A rebuild sets `remember_freed`, which leaves an empty row for each freed block.
  explicit Transaction(Index& index, bool remember_freed = false);

  Summary& summary() { return changes_.summary; }
  size_t changed_rows() const { return blocks_.size() + changes_.rows.size(); }

  // The row to read or change; an empty one for an unknown block. Valid until commit().
  Result<BlockRow*> block(const Address& address);
  bool has_touched(const Address& address) const { return blocks_.contains(address); }
  Result<LedgerEntry> entry(const Address& address) override;
  // The block must have been read in this transaction.
  void set_entry(const Address& address, LedgerEntry entry) override;
  Result<std::string> fact(const std::string& key) override;
  void set_fact(const std::string& key, std::string value) override;

  // These run the ledger's machine, and give a breach as an error. `stored` has the place of each
  // store operation's block.
  Status apply(const Request& request, std::span<const Location> stored,
               const LedgerScope& scope = {});
  Status apply(const Subject& subject, const LedgerScope& scope = {});
  // How many frees of the last request were ignored, because their inodes had moved out of the
  // user's reach.
  size_t ignored_frees() const { return ignored_frees_; }
  // As LedgerEntry::apply() wants it.
  Result<std::optional<Access>> access_where_moved(InodeNumber inode, UserId user);
  // The bytes that the request's user would be charged after it. It changes nothing.
  Result<uint64_t> used_bytes_after(const Request& request);

  Result<StreamRow> stream(const StreamId& id);
  // These keep what a caller may ask for again after its link has gone.
  void keep(const Request& request, uint64_t sequence, const Receipt& receipt);
  void keep(const Subject& subject, uint64_t sequence, const Receipt& receipt);

  // Makes `link`, whose record is at `at`, the head of the chain.
  void add_link(const Link& link, const RecordHeader& header, Location at);
  // For a link or a part of the base. A row that `key` has must be dropped first.
  void place_record(const std::string& key, const RecordRow& row);
  void drop_record(const std::string& key, const RecordRow& row);
  // Syncs the log, moves the position to its end, and notes the packs written on the way.
  Status sync_log(PackLog& log, uint64_t epoch);
  void set_pack(PackId pack, std::optional<PackRow> row) { changes_.packs[pack] = row; }
  void set(std::string key, std::optional<std::string> value);

  // See Index::write(). The transaction can then be used for more.
  Status commit(Durability durability);

 private:
  struct Share {  // what one row adds to the totals
    enum class State : uint8_t { kLive, kHeld, kCheckpoint, kWrittenOff, kSalvaged };

    PackId pack = 0;
    uint32_t size = 0;
    State state = State::kLive;
    uint64_t references = 0;
  };
  struct Slot {
    BlockRow row;
    Share before;
  };

  Status place_blocks(const Request& request, std::span<const Location> stored);
  static Share share_of(const BlockRow& row);
  void count(const Share& share, int64_t sign);
  void count_record(const std::string& key, const RecordRow& row, int64_t sign);

  Index& index_;
  const bool remember_freed_;
  Index::Changes changes_;
  std::unordered_map<Address, Slot> blocks_;
  std::map<StreamId, StreamRow> streams_;
  std::unordered_map<std::string, std::string> facts_;  // empty if absent
  size_t ignored_frees_ = 0;
};

}  // namespace safius::storaged
