#pragma once

#include <map>
#include <optional>
#include <span>
#include <unordered_map>

#include "common/statements/request.h"
#include "storaged/index.h"
#include "storaged/pack_log.h"

namespace safius::storaged {

// Changes to the index that are written together, with its totals kept in step. Reads see the
// changes so far. One exists at a time, on one thread. Dropping it changes nothing.
class Transaction {
 public:
  // A rebuild sets `remember_freed`, which leaves an empty row for each freed block.
  explicit Transaction(Index& index, bool remember_freed = false);

  Summary& summary() { return changes_.summary; }
  size_t changed_rows() const { return blocks_.size() + changes_.rows.size(); }

  // The row to read or change; an empty one for an unknown block. Valid until commit().
  Result<BlockRow*> block(const Address& address);
  // Applies all of a request's operations to the ledger, or none. `stored` has the place of each
  // store operation's block.
  Status apply(const Request& request, std::span<const Location> stored);
  // How many frees the last apply() ignored, because their inodes had moved out of the user's
  // reach.
  size_t ignored_frees() const { return ignored_frees_; }
  // As LedgerEntry::apply() wants it.
  Result<std::optional<Access>> access_where_moved(InodeNumber inode, UserId user);

  Result<StreamRow> stream(const StreamId& id);
  void set_last_batch(const Request& request, const Receipt& receipt);
  // Also keeps the change's edits and moves, so that replaying a link needs nothing but the index.
  void set_rule(const RuleChange& change, const Receipt& receipt);

  // Makes `link`, whose record is at `at`, the head of the chain.
  void add_link(const Link& link, const RecordHeader& header, Location at);
  void move_link(uint64_t sequence, LinkRow row, Location to);
  // Syncs the log, moves the position to its end, and notes the packs written on the way.
  Status sync_log(PackLog& log, uint64_t epoch);
  void set_pack(PackId pack, std::optional<PackRow> row) { changes_.packs[pack] = row; }
  void set(std::string key, std::optional<std::string> value);

  // See Index::write(). The transaction can then be used for more.
  Status commit(Durability durability);

 private:
  struct Share {  // what one row adds to the totals
    PackId pack = 0;
    uint32_t size = 0;
    uint64_t references = 0;
  };
  struct Slot {
    BlockRow row;
    Share before;
  };

  Result<std::string_view> rule_row(const std::string& key);
  static Share share_of(const BlockRow& row);
  void count(const Share& share, int64_t sign);
  void place_link(uint64_t sequence, const LinkRow& row);

  Index& index_;
  const bool remember_freed_;
  Index::Changes changes_;
  std::unordered_map<Address, Slot> blocks_;
  std::map<StreamId, StreamRow> streams_;
  std::unordered_map<std::string, std::string>
      rule_rows_;  // of kEntries and kMoves; empty if absent
  size_t ignored_frees_ = 0;
};

}  // namespace safius::storaged
