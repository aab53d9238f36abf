#include "storaged/base_writer.h"

#include <algorithm>

namespace safius::storaged {

BaseWriter::BaseWriter(Random& random, const Sizing& sizing, PackLog& log, uint64_t sequence,
                       uint64_t last_restart)
    : log_(log),
      id_{sequence, fact_value<uint64_t>(random.make<Nonce>().str())},
      part_bytes_(std::min(kMiB, sizing.pack_bytes / 4)),
      epoch_(log.epoch()),
      base_{sequence},
      rules_{last_restart} {}

Status BaseWriter::flush(PartKind kind, const Link* restart) {
  if (contents_.size() == 0) return {};
  const auto number = static_cast<uint32_t>(base_.parts.size());
  const std::string body = BasePart{id_, number, kind, contents_.view()}.encode();
  contents_ = {};
  const Record record{
      RecordHeader::covering(RecordKind::kBasePart, bytes_of(body)), {}, bytes_of(body)};
  ASSIGN(auto appended,
         restart ? log_.append_links({&record, 1}, *restart, epoch_) : log_.append({&record, 1}));
  base_.parts[number] = {kind, {appended.first, record.header}};
  pins_.push_back(std::move(appended.pin));
  return {};
}

Status BaseWriter::add_rows(SealedLedger& ledger, const std::function<Status()>& between_parts) {
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    const PartKind kind{raw(tree)};
    const auto add = [&](const Digest& path, std::string_view row) -> Result<bool> {
      write_row(contents_, path, row);
      if (tree == LedgerTree::kFacts) rules_.note(FactRow::of(row));
      if (contents_.size() < part_bytes_) return true;
      TRY(flush(kind));
      TRY(between_parts());
      return true;
    };
    TRY(ledger.scan({tree}, add));
    TRY(flush(kind));
  }
  return {};
}

Status BaseWriter::add_receipt(std::string_view encoded) {
  return contents_.append(encoded).size() < part_bytes_ ? Status() : flush(PartKind::kReceipts);
}

Status BaseWriter::finish(BaseEnd end, const Link* restart) {
  TRY(flush(PartKind::kReceipts));
  end.restart = rules_.restart;
  contents_.append(end.encode());
  base_.end = std::move(end);
  return flush(PartKind::kEnd, restart);
}

}  // namespace safius::storaged
