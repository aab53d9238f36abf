#include "storaged/evacuation.h"

#include "common/log.h"
#include "storaged/space.h"
#include "storaged/transaction.h"

namespace safius::storaged {
namespace {

constexpr uint64_t kBytesPerWrite = kMiB;
constexpr size_t kMovesPerUpdate = 8192;
constexpr size_t kMostLinksInGroup = 1024;  // one for each connection

}  // namespace

Evacuation::Evacuation(const PackLog::PackInfo& pack, const PackReader& reader, PackLog& log,
                       IndexKeeper& keeper, std::function<Status()> between_writes)
    : pack_(pack),
      reader_(reader),
      log_(log),
      keeper_(keeper),
      between_writes_(std::move(between_writes)),
      epoch_(log.epoch()),
      generation_(keeper.generation()) {}

Status Evacuation::run() {
  TRY(keeper_.read([&](Index& index) { return check_known(index); }));
  ASSIGN(remaining_bytes_, live_bytes());
  const bool was_live = remaining_bytes_ > 0;
  TRY(move_evidence());
  if (remaining_bytes_ > 0) TRY(move_scanned_blocks());
  if (was_live) {
    // Only the index's own count shows that nothing is left: damage can hide records from the scan.
    TRY(update_index(false));
    ASSIGN(remaining_bytes_, live_bytes());
    if (remaining_bytes_ > 0) TRY(move_indexed_blocks());
  }
  TRY(update_index(true));
  return remove_pack();
}

Status Evacuation::renew_last_links() {
  std::vector<Move> links;
  TRY(keeper_.read([&](Index& index) -> Status {
    links.clear();
    for (uint64_t sequence = index.summary().sequence; links.size() < kMostLinksInGroup;
         --sequence) {
      std::string key = key_of(Table::kLinks, sequence);
      ASSIGN(const auto row, index.find<RecordRow>(key));
      if (!row || row->location.pack == 0) break;
      // A mark stands between two groups.
      if (!links.empty() && row->location.after(row->header.record_bytes()) != links.back().from)
        break;
      links.push_back({row->header, row->location, std::move(key)});
    }
    return {};
  }));
  for (auto link = links.rbegin(); link != links.rend(); ++link) TRY(copy(*link));
  // This run's first mark gives up the links that reach the store later, so it must be there too.
  if (links.empty()) TRY(log_.count_compactions(keeper_.summary().compactions));
  return update_index(false);
}

Status Evacuation::check_generation() const {
  if (keeper_.generation() == generation_) return {};
  return fail(Errc::kUnavailable, "the index was recovered during compaction; try again");
}

Status Evacuation::check_known(const Index& index) const {
  TRY(log_.check_writable());
  if (const auto row = index.known_pack(pack_.id); row && !row->unreadable) return {};
  return fail(Errc::kIo, "pack {} is kept, as the index has not seen all of it", pack_.id);
}

Status Evacuation::remove_pack() {
  // As a reader, which holds off a rebuild that might choose this pack's copies, but no grant.
  const auto remove_file = [&](Index&) -> Status {
    TRY(check_generation());
    return log_.remove(pack_.id);
  };
  TRY(keeper_.read(remove_file));
  return keeper_.write([&](Index& index) {
    Transaction transaction(index);
    transaction.set_pack(pack_.id, std::nullopt);
    return transaction.commit(Durability::kSynced);
  });
}

// As a writer, since during a write the count is ahead of the rows.
Result<uint64_t> Evacuation::live_bytes() {
  uint64_t bytes = 0;
  TRY(keeper_.write([&](Index& index) {
    bytes = index.live_bytes()[pack_.id];
    return Status();
  }));
  return bytes;
}

Status Evacuation::move_evidence() {
  std::vector<Move> records;
  const auto list = [&](Index& index) -> Status {
    records.clear();
    const auto add = [&](std::string key) -> Status {
      ASSIGN(const auto row, index.find<RecordRow>(key));
      if (row && row->location.pack == pack_.id) {
        records.push_back({row->header, row->location, std::move(key)});
      }
      return {};
    };
    TRY(index.scan(key_of(Table::kPackLinks, pack_.id), [&](std::string_view key, auto) {
      return add(key_of(Table::kLinks, last_field_of<uint64_t>(key)));
    }));
    return index.scan(key_of(Table::kBaseParts),
                      [&](std::string_view key, auto) { return add(std::string(key)); });
  };
  TRY(keeper_.read(list));
  for (const Move& record : records) TRY(copy(record));
  return {};
}

Status Evacuation::move_scanned_blocks() {
  const auto copy_if_live = [&](const RecordHeader& header, Location at) -> Status {
    if (header.kind != RecordKind::kBlock || remaining_bytes_ == 0) return Status();
    bool live = false;
    TRY(keeper_.read([&](Index& index) -> Status {
      ASSIGN(const auto row, index.find<BlockRow>(key_of(Table::kBlocks, header.name)));
      live = row && row->location == at;
      return {};
    }));
    return live ? copy({header, at}) : Status();
  };
  // What the scan cannot read is looked up in the index, and the copy fails if it is live.
  TRY(reader_.tolerant([](PackId) {}).scan({pack_.id, 0}, pack_.bytes, copy_if_live));
  return {};
}

Status Evacuation::move_indexed_blocks() {
  log::warning("pack {} is damaged; looking for its blocks in the whole index", pack_.id);
  std::vector<Move> blocks;
  TRY(keeper_.read([&](Index& index) {
    blocks.clear();
    return index.scan(key_of(Table::kBlocks), [&](auto key, auto value) -> Status {
      ASSIGN(const BlockRow row, BlockRow::decode(value));
      if (row.location.pack == pack_.id) {
        blocks.push_back(
            {{RecordKind::kBlock, row.size(), last_field_of<Address>(key)}, row.location});
      }
      return {};
    });
  }));
  for (const Move& block : blocks) TRY(copy(block));
  return {};
}

// Altered bytes are copied as they are: they stay evidence, and their other chunks stay readable.
Status Evacuation::copy(const Move& move) {
  const uint64_t bytes = move.header.record_bytes();
  ASSIGN(auto body, reader_.body_at(move.from, bytes - kRecordHeaderBytes));
  if (!body) {
    log::error("pack {} has lost its record at offset {}", move.from.pack, move.from.offset);
    return {};
  }
  remaining_bytes_ = less_or_zero(remaining_bytes_, bytes);
  moves_.push_back(move);
  bodies_.push_back(std::move(*body));
  body_bytes_ += bytes;
  if (moves_.size() >= kMovesPerUpdate) return update_index(false);
  return body_bytes_ >= kBytesPerWrite ? append_copies() : Status();
}

Status Evacuation::append_copies() {
  if (bodies_.empty()) return {};
  const std::span<Move> moves = std::span(moves_).last(bodies_.size());
  std::vector<Record> records;
  records.reserve(moves.size());
  for (size_t i = 0; i < moves.size(); ++i) {
    records.push_back({moves[i].header, {}, bodies_[i].view()});
  }
  ASSIGN(auto appended, log_.append(records));
  pins_.push_back(std::move(appended.pin));
  Location at = appended.first;
  for (Move& move : moves) move.to = std::exchange(at, at.after(move.header.record_bytes()));
  bodies_.clear();
  body_bytes_ = 0;
  return between_writes_();
}

Status Evacuation::update_index(bool last) {
  TRY(append_copies());
  TRY(keeper_.write([&](Index& index) { return record_moves(index, last); }));
  moves_.clear();
  return {};
}

Status Evacuation::record_moves(Index& index, bool last) {
  TRY(check_generation());
  Transaction transaction(index);
  TRY(transaction.sync_log(log_, epoch_));
  for (const Move& move : moves_) {
    // It may have been dropped or replaced since it was copied.
    if (move.header.kind != RecordKind::kBlock) {
      ASSIGN(auto row, index.find<RecordRow>(move.key));
      if (!row || row->location != move.from) continue;
      transaction.drop_record(move.key, *row);
      row->location = move.to;
      transaction.place_record(move.key, *row);
    } else {
      ASSIGN(BlockRow* const row, transaction.block(move.header.name));
      if (row->location == move.from) row->location = move.to;
    }
  }
  if (!last) return transaction.commit(Durability::kLazy);
  const uint64_t compactions = ++transaction.summary().compactions;
  TRY(transaction.commit(Durability::kSynced));
  // On a full disk the deletion matters more than the mark, which the next pack repeats.
  const auto counted =
      log_.count_compactions(compactions).and_then([&] { return log_.sync(epoch_); });
  if (!counted) {
    log::warning("cannot note a compaction in the log: {}", counted.error().message);
  }
  return {};
}

}  // namespace safius::storaged
