#include "storaged/rebaser.h"

#include <algorithm>

#include "common/log.h"
#include "common/text.h"

namespace safius::storaged {
namespace {

// In a base, for a block with one reference.
constexpr uint64_t kBaseBytesPerBlock = 67;
constexpr uint64_t kLinksPerDrop = 2048;

StreamId stream_of(std::string_view key) {
  ByteReader reader(key.substr(1));
  return {reader.get<UserId>(), reader.get<Nonce>()};
}

}  // namespace

Rebaser::Rebaser(Random& random, const Sizing& sizing, PackLog& log, IndexKeeper& keeper,
                 RuleBook& rules, const Space& space, const Streams& streams)
    : random_(random),
      sizing_(sizing),
      log_(log),
      keeper_(keeper),
      rules_(rules),
      space_(space),
      streams_(streams) {}

// The ledger has the seal durably, and a start reads it from there.
Status Rebaser::note_seal(const SealedLedger& ledger, bool lacked_links) {
  TRY(log_.check_writable());
  const uint64_t sealed = ledger.seal().position.sequence;
  uint64_t bytes = 0;
  TRY(keeper_.read([&](Index& index) -> Status {
    bytes = 0;
    const uint64_t before = index.summary().sealed;
    if (before >= sealed) return {};
    const auto add = [&](std::string_view key, std::string_view value) -> Status {
      ASSIGN(const RecordRow row, RecordRow::decode(value));
      if (last_field_of<uint64_t>(key) <= sealed) bytes += kRecordHeaderBytes + row.header.size;
      return {};
    };
    return index.scan(key_of(Table::kLinks), add, key_of(Table::kLinks, before + 1),
                      sealed - before);
  }));
  return keeper_.write([&](Index& index) {
    Transaction transaction(index);
    Summary& summary = transaction.summary();
    summary.sealed = sealed;
    summary.seal = ledger.countersigned();
    summary.sealed_link_bytes += bytes;
    summary.wants_base = summary.wants_base || lacked_links;
    return transaction.commit(Durability::kLazy);
  });
}

Result<std::vector<std::string>> Rebaser::stream_keys() {
  std::vector<std::string> keys;
  TRY(keeper_.read([&](Index& index) {
    keys.clear();
    return index.scan(key_of(Table::kStreams), [&](std::string_view key, std::string_view) {
      keys.emplace_back(key);
      return Status();
    });
  }));
  return keys;
}

Status Rebaser::drop_batches(const std::set<Nonce>& live) {
  ASSIGN(const auto keys, stream_keys());
  for (const std::string& key : keys) {
    const StreamId id = stream_of(key);
    if (live.contains(id.nonce)) continue;
    TRY(keeper_.write([&](Index& index) -> Status {
      if (streams_.is_open(id)) return {};
      Transaction transaction(index);
      ASSIGN(const StreamRow last, transaction.stream(id));
      if (last.sequence > transaction.summary().sealed) return {};
      transaction.set(key, std::nullopt);
      return transaction.commit(Durability::kLazy);
    }));
  }
  return {};
}

// A base costs no more than the links that it replaces did, or than a small ledger.
Result<bool> Rebaser::is_due(SealedLedger& ledger, const Summary& summary) const {
  LedgerDraft rows = ledger.draft();
  ASSIGN(const auto totals, read_fact<LedgerTotals>(rows, fact_key(Fact::kTotals)));
  const uint64_t blocks = totals.live.blocks + totals.held.blocks + totals.written_off.blocks;
  const uint64_t row_bytes = blocks * kBaseBytesPerBlock + summary.base_fact_bytes;
  const uint64_t bytes = row_bytes + summary.base_receipt_bytes;
  const bool pays = summary.sealed > summary.base &&
                    (row_bytes <= kSmallLedgerBytes || summary.sealed_link_bytes >= bytes);
  if (!pays && !summary.wants_base && !can_be_mended(summary)) return false;
  ASSIGN(const uint64_t free, space_.free_bytes());
  if (free >= bytes + sizing_.floor_bytes) return true;
  return fail(Errc::kNoSpace, "there is no room for a base of {}", format_size(bytes));
}

// A batch above the seal is in a link that stays.
Status Rebaser::add_receipts(BaseWriter& writer, SealedLedger& ledger) {
  LedgerDraft rows = ledger.draft();
  ASSIGN(const auto keys, stream_keys());
  for (const std::string& key : keys) {
    std::optional<StreamRow> last;
    TRY(keeper_.read([&](Index& index) -> Status {
      ASSIGN(last, index.find<StreamRow>(key));
      return {};
    }));
    const StreamId id = stream_of(key);
    ASSIGN(const auto count, read_fact<uint64_t>(rows, fact_key(Fact::kStream, id.user, id.nonce)));
    if (!last || last->next_count != count) continue;
    TRY(writer.add_receipt(ByteWriter().put_sized(last->request).put_sized(last->grant).take()));
  }
  std::optional<std::string> change;
  TRY(keeper_.read([&](Index& index) -> Status {
    ASSIGN(change, index.get(key_of(Table::kRules, writer.rules().incarnation)));
    return {};
  }));
  return writer.add_receipt(change.value_or(""));
}

Status Rebaser::commit_base(Index& index, BaseWriter& writer, const std::string& seal) {
  Transaction transaction(index);
  const Summary before = transaction.summary();
  const uint64_t sequence = writer.base().sequence;
  TRY(index.scan(key_of(Table::kBaseParts), [&](std::string_view key, auto value) -> Status {
    ASSIGN(const RecordRow row, RecordRow::decode(value));
    transaction.drop_record(std::string(key), row);
    return {};
  }));
  // lhashd may send the last change again.
  bool rules_changed = false;
  TRY(index.scan(key_of(Table::kRules), [&](std::string_view key, std::string_view) {
    if (last_field_of<uint64_t>(key) < writer.rules().incarnation) {
      transaction.set(std::string(key), std::nullopt);
      rules_changed = true;
    }
    return Status();
  }));

  if (!writer.base().end) {
    BaseEnd end{.seal = seal, .grant = before.sequence == sequence ? before.head_grant : ""};
    // Blocks that were salvaged for links which no seal covers must outlast the next rebuild too.
    if (before.salvaged_blocks == 0 || can_be_mended(before)) {
      const std::vector<PackLog::PackInfo> packs = log_.packs();
      const auto used = std::find_if(packs.begin(), packs.end(),
                                     [](const PackLog::PackInfo& pack) { return pack.in_use; });
      if (used != packs.end()) end.first_unsettled = used->id;
    }
    TRY(writer.finish(std::move(end)));
  }
  TRY(transaction.sync_log(log_, writer.epoch()));
  adopt_base(writer.base(), writer.rules(), transaction);
  TRY(transaction.commit(Durability::kSynced));
  TRY(log_.note_base(sequence));
  // This shortens the spare copy.
  return rules_changed ? rules_.load(index) : Status();
}

Status Rebaser::drop_links(const std::function<Status()>& between_steps) {
  uint64_t last = 0;
  for (uint64_t dropped = kLinksPerDrop; dropped == kLinksPerDrop;) {
    TRY(between_steps());
    const auto drop_some = [&](Index& index) -> Status {
      dropped = 0;
      Transaction transaction(index);
      const auto drop = [&](std::string_view key, std::string_view value) -> Status {
        const auto sequence = last_field_of<uint64_t>(key);
        if (sequence > transaction.summary().base) return {};
        ASSIGN(const RecordRow row, RecordRow::decode(value));
        transaction.drop_record(std::string(key), row);
        last = sequence;
        ++dropped;
        return {};
      };
      TRY(index.scan(key_of(Table::kLinks), drop, key_of(Table::kLinks, last), kLinksPerDrop));
      return dropped == 0 ? Status() : transaction.commit(Durability::kLazy);
    };
    TRY(keeper_.write(drop_some));
  }
  return {};
}

Status Rebaser::rebase(SealedLedger& ledger, const std::function<Status()>& between_steps) {
  const Summary summary = keeper_.summary();
  ASSIGN(const bool due, is_due(ledger, summary));
  if (due) {
    BaseWriter writer(random_, sizing_, log_, ledger.seal().position.sequence,
                      rules_.last_restart());
    TRY(writer.add_rows(ledger, between_steps));
    TRY(add_receipts(writer, ledger));
    TRY(keeper_.write(
        [&](Index& index) { return commit_base(index, writer, ledger.countersigned()); }));
    if (can_be_mended(summary)) {
      log::info("the sealed ledger makes up for all that the index lacked");
      return keeper_.rebuild_after([](Index&) { return Head(); });
    }
  }
  // Also those that a crash left.
  return drop_links(between_steps);
}

}  // namespace safius::storaged
