#include "storaged/base.h"

#include <algorithm>
#include <tuple>

namespace safius::storaged {
namespace {

Status load_blocks(ByteView rows, Transaction& transaction) {
  return read_rows(rows, [&](const Digest& path, std::string_view row) -> Status {
    ASSIGN(BlockRow* const block, transaction.block({path.bytes}));
    ASSIGN(block->entry, LedgerEntry::decode(row));
    return {};
  });
}

Status load_facts(ByteView rows, Transaction& transaction, RuleBase& rules) {
  return read_rows(rows, [&](const Digest&, std::string_view row) {
    const FactRow fact = FactRow::of(row);
    transaction.set_fact(std::string(fact.key), std::string(fact.value));
    rules.note(fact);
    return Status();
  });
}

Status load_receipts(const ServerKeys& keys, ByteReader reader, Transaction& transaction) {
  while (reader.remaining() > 0) {
    ASSIGN(const Receipt receipt, Receipt::read_from(reader));
    ASSIGN(const Grant grant, receipt.verify(keys.site, keys.storaged));
    const Result<Subject> subject = verify_subject(keys.site, keys.lhashd, receipt.subject);
    if (!subject) return fail(subject.error(), "the base does not match lhashd-key");
    transaction.keep(*subject, grant.sequence, receipt);
  }
  return {};
}

}  // namespace

std::string BasePart::encode() const {
  ByteWriter writer(sizeof(BasePart) + contents.size());
  return writer.put(base.sequence).put(base.attempt).put(number).put(kind).append(contents).take();
}

BasePart BasePart::decode(ByteView body) {
  ByteReader reader(body);
  return {{reader.get<uint64_t>(), reader.get<uint64_t>()},
          reader.get<uint32_t>(),
          reader.get<PartKind>(),
          reader.take(reader.remaining())};
}

Result<Position> BaseEnd::position(const ServerKeys& keys, uint64_t sequence) const {
  if (seal.empty()) {
    ASSIGN(const Signed statement, Signed::parse(grant));
    return Position{sequence, statement.digest()};
  }
  ASSIGN(const Seal verified, Seal::verify_countersigned(keys, seal));
  return verified.position;
}

std::string BaseEnd::encode() const {
  return ByteWriter().put(restart).put(first_unsettled).put_sized(seal).put_sized(grant).take();
}

BaseEnd BaseEnd::decode(ByteView contents) {
  ByteReader reader(contents);
  return {reader.get<uint64_t>(), reader.get<PackId>(), std::string(reader.get_sized()),
          std::string(reader.get_sized())};
}

void write_row(ByteWriter& writer, const Digest& path, std::string_view row) {
  writer.put(path).put_sized(row);
}

Status read_rows(ByteView rows, const RowReader& read) {
  for (ByteReader reader(rows); reader.remaining() > 0;) {
    const auto path = reader.get<Digest>();
    const std::string_view row = reader.get_sized();
    if (row.empty()) return fail(Errc::kInvalid, "a row of the ledger is empty or cut short");
    TRY(read(path, row));
  }
  return {};
}

void adopt_base(const Base& base, const RuleBase& rules, Transaction& transaction) {
  Summary& summary = transaction.summary();
  summary.base = summary.sealed = base.sequence;
  summary.seal = base.end ? base.end->seal : "";
  summary.wants_base = summary.seal.empty();
  summary.sealed_link_bytes = summary.base_fact_bytes = summary.base_receipt_bytes = 0;
  for (const auto& [number, part] : base.parts) {
    transaction.place_record(key_of(Table::kBaseParts, number), part.row);
    if (part.kind == PartKind::kFacts) summary.base_fact_bytes += part.row.header.size;
    if (part.kind == PartKind::kReceipts) summary.base_receipt_bytes += part.row.header.size;
  }
  transaction.set(key_of(Table::kRuleBase), rules.encode());
}

Result<bool> load_base(const ServerKeys& keys, const PackReader& reader, const Base& base,
                       Transaction& transaction, const std::function<Status()>& between_parts) {
  RuleBase rules{base.end ? base.end->restart : 0};
  bool whole = base.is_whole();
  for (const auto& [number, part] : base.parts) {
    ASSIGN(const auto body, reader.checked_body(part.row.header, part.row.location));
    whole = whole && body;
    if (!body) continue;
    const ByteView contents = BasePart::decode(body->view()).contents;
    if (part.kind == PartKind::kBlocks) TRY(load_blocks(contents, transaction));
    if (part.kind == PartKind::kFacts) TRY(load_facts(contents, transaction, rules));
    if (part.kind == PartKind::kReceipts)
      TRY(load_receipts(keys, ByteReader(contents), transaction));
    TRY(between_parts());
  }
  adopt_base(base, rules, transaction);
  return whole;
}

void BaseFinder::note_part(ByteView body, const RecordHeader& header, Location at) {
  const BasePart part = BasePart::decode(body);
  Base& base = bases_[part.base];
  base.sequence = part.base.sequence;
  base.parts[part.number] = {part.kind, {at, header}};
  if (part.kind == PartKind::kEnd) base.end = BaseEnd::decode(part.contents);
}

// A restart that failed is given up as a link is.
void BaseFinder::note_mark(const Mark& mark) {
  marked_ = std::max(marked_, mark.base);
  bases_.erase(bases_.upper_bound({mark.appended, ~uint64_t{0}}), bases_.end());
}

// Until a mark names any other base, the links that it stands in for are all there.
bool BaseFinder::outdate(uint64_t sequence) const {
  return marked_ > sequence || std::any_of(bases_.begin(), bases_.end(), [&](const auto& each) {
           const Base& base = each.second;
           return base.end && base.end->restart > sequence;
         });
}

Base BaseFinder::choose() const {
  const auto rank_of = [](const Base& base) {
    return std::tuple(base.is_whole(), base.sequence, base.end && !base.end->seal.empty(),
                      base.parts.size());
  };
  const Base lost{marked_};
  const Base* best = &lost;
  for (const auto& [id, base] : bases_) {
    const bool counts = id.sequence == marked_ || (id.sequence > marked_ && base.is_whole());
    if (counts && rank_of(base) > rank_of(*best)) best = &base;
  }
  return *best;
}

}  // namespace safius::storaged
