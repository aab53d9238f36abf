// What storaged reads from its disk: packs and their records, its index, and the ledger's entries.
#include "storaged/base.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

using storaged::Location;
using storaged::RecordHeader;
using storaged::RecordKind;
using Records = std::map<Location, RecordHeader>;

const storaged::PackFormat kPackFormat(kSite, kStoraged);

class OnePack final : public storaged::PackStore {
 public:
  Result<size_t> read(storaged::PackId, uint64_t offset, MutableBytes out) override {
    if (offset >= bytes.size() || out.empty()) return 0;
    const size_t count = std::min(out.size(), bytes.size() - offset);
    std::memcpy(out.data(), bytes.view().data() + offset, count);
    return count;
  }
  Result<std::map<storaged::PackId, uint64_t>> list() override { return only_read(); }
  Result<std::unique_ptr<storaged::PackWriter>> create(storaged::PackId) override {
    return only_read();
  }
  Status settle(storaged::PackId) override { return only_read(); }
  Status remove(storaged::PackId) override { return only_read(); }
  Result<DiskSpace> space() override { return only_read(); }

  // Gives `body` a sound header, and notes the record if storaged could have written it.
  void append(RecordKind kind, ByteView body) {
    const Location at{1, static_cast<uint32_t>(bytes.size())};
    RecordHeader header = RecordHeader::covering(kind, body);
    if (kind == RecordKind::kBlock) header.name = block_of(chars_of(body)).address;
    kPackFormat.write_header(bytes, header, at);
    if (kPackFormat.read_header(bytes.view().subspan(at.offset), at)) records[at] = header;
    if (kind == RecordKind::kBlock) {
      for (const Digest& digest : digest_chunks({&body, 1})) bytes.put(digest);
    }
    bytes.append(body);
  }

  ByteWriter bytes;
  Records records;

 private:
  static Failure only_read() { return fail(Errc::kReadOnly, "the pack is only read"); }
};

// An entry has one encoding, and no operation takes it to a state that cannot be read back.
bool check_ledger_entry(std::string_view row) {
  const Result<LedgerEntry> found = LedgerEntry::decode(row);
  if (!accepted(found)) return false;
  INVARIANT(found->encode() == row);
  if (found->empty()) return true;

  const BlockRef block{{}, found->size(), found->owner().inode, found->owner().filegroup};
  for (const Holds& holds : {Holds(), Holds{UINT32_MAX, UINT32_MAX, {1, UINT32_MAX}}}) {
    std::array<LedgerEntry, 5> after;
    after.fill(*found);
    accepted(after[0].apply({OperationKind::kStore, block}, kAliceId, {}, holds));
    sure(after[1].apply({OperationKind::kFree, block}, kAliceId, {}, holds));
    after[2].adjust(AdjustmentKind::kDrop, holds);
    after[3].adjust(AdjustmentKind::kRevive, holds);
    after[4].adjust(AdjustmentKind::kWriteOff, holds);
    for (const LedgerEntry& entry : after) {
      INVARIANT(sure(LedgerEntry::decode(entry.encode())) == entry);
    }
  }
  return true;
}

void check_base_part(ByteView body) {
  const auto part = storaged::BasePart::decode(body);
  if (part.kind == storaged::PartKind::kEnd) {
    accepted(storaged::BaseEnd::decode(part.contents).position(kServers, part.base.sequence));
  }
  if (!part.has_rows()) return;
  ByteWriter again;
  storaged::RuleBase rules;
  const Status read =
      storaged::read_rows(part.contents, [&](const Digest& path, std::string_view row) {
        storaged::write_row(again, path, row);
        rules.note(FactRow::of(row));
        check_ledger_entry(row);
        return Status();
      });
  INVARIANT(!accepted(read) || chars_of(again.view()) == chars_of(part.contents));
}

void check_record(const storaged::PackReader& reader, const RecordHeader& header, Location at,
                  storaged::BaseFinder& bases) {
  if (header.kind == RecordKind::kBlock) {
    INVARIANT(sure(reader.holds_block(kSite, at, header.name, header.size)));
    return;
  }
  const std::optional<Buffer> record = sure(reader.checked_body(header, at));
  INVARIANT(record.has_value());
  const ByteView body = record->view();
  if (header.kind == RecordKind::kLink) {
    const auto link = storaged::Link::decode(body);
    INVARIANT(!accepted(link) || link->encode() == chars_of(body));
  } else if (header.kind == RecordKind::kMark) {
    const auto mark = storaged::Mark::decode(body);
    INVARIANT(mark.encode().size() == body.size());
    bases.note_mark(mark);
  } else {
    check_base_part(body);
    bases.note_part(body, header, at);
  }
}

// The first part is the label. Each other starts with its record's kind, or with 0 if it is damage.
// A scan accounts for every byte, and finds every record whatever lies between them.
bool check_pack(std::string_view input) {
  const auto parts = parts_of(input);
  OnePack pack;
  pack.bytes.append(
      std::string(parts[0]).append(storaged::kLabelBytes, '\0').substr(0, storaged::kLabelBytes));
  for (std::string_view part : std::span(parts).subspan(1)) {
    const RecordKind kind{take_byte(part)};
    kind == RecordKind{} ? void(pack.bytes.append(part)) : pack.append(kind, bytes_of(part));
  }

  const storaged::PackReader reader(pack, kPackFormat);
  if (!accepted(reader.check_owner(1))) return false;
  storaged::BaseFinder bases;
  Records found;
  uint64_t covered = storaged::kLabelBytes;
  bool has_forgery = false;  // libFuzzer sees comparisons, so it can learn a header's tag
  const auto visit = [&](const RecordHeader& header, Location at) {
    found[at] = header;
    covered += header.record_bytes();
    has_forgery = has_forgery || !pack.records.contains(at);
    if (pack.records.contains(at)) check_record(reader, header, at, bases);
    return Status();
  };
  const uint64_t skipped = sure(reader.scan({1, 0}, pack.bytes.size(), visit));
  INVARIANT(covered + skipped == pack.bytes.size());
  INVARIANT(has_forgery || found == pack.records);
  const storaged::Base base = bases.choose();
  INVARIANT(!bases.outdate(UINT64_MAX) && base.parts.size() <= found.size());
  return !found.empty();
}

// A row that is read can be written again, and then stays as it is.
template <typename Row>
bool check_index_row(std::string_view value) {
  const Result<Row> row = Row::decode(value);
  if (!accepted(row)) return false;
  const std::string again = row->encode();
  INVARIANT(again.size() == value.size() && sure(Row::decode(again)).encode() == again);
  // storaged allocates as much as these say.
  if constexpr (std::is_same_v<Row, storaged::BlockRow>) INVARIANT(row->size() <= kMaxBlockBytes);
  if constexpr (std::is_same_v<Row, storaged::RecordRow>) {
    INVARIANT(row->header.size <= kMaxStoragePayloadBytes);
  }
  return true;
}

template <typename Row>
Parser index_row_parser(const Row& seed) {
  return {check_index_row<Row>, {seed.encode()}};
}

bool check_rule_base(std::string_view body) {
  const std::string bytes = sha256({bytes_of(body)}).str().append(body);
  const std::string again = storaged::RuleBase::decode(bytes).encode();
  INVARIANT(storaged::RuleBase::decode(again).encode() == again);
  return again == bytes;
}

std::string record_part(RecordKind kind, std::string_view body) { return tagged(raw(kind), body); }

std::string sample_base(const LedgerEntry& entry) {
  using storaged::PartKind;
  const auto part = [](uint32_t number, PartKind kind, ByteView contents) {
    return record_part(RecordKind::kBasePart,
                       storaged::BasePart{{4, 1}, number, kind, contents}.encode());
  };
  ByteWriter blocks;
  storaged::write_row(blocks, {}, entry.encode());
  ByteWriter facts;
  const RuleEdit quota = RuleEdit::set_quota(kAliceId, kGiB);
  storaged::write_row(facts, {}, ByteWriter().put_sized(quota.key).append(quota.value).take());
  const storaged::BaseEnd end{0, 1, Seal::countersign(signed_by(kStoraged, Seal{{4}}), kLhashd)};
  return joined({kPackFormat.label(), part(0, PartKind::kBlocks, blocks.view()),
                 part(1, PartKind::kFacts, facts.view()),
                 part(2, PartKind::kEnd, bytes_of(end.encode())),
                 record_part(RecordKind::kMark, storaged::Mark{4, 4, 0, 4}.encode())});
}

}  // namespace

Target packs_target() {
  const BlockRef block = block_of("a block");
  const Receipt receipt = granted(signed_by(kAlice, alice_asks(0, OperationKind::kStore, block)));
  const std::string link = storaged::Link{1, receipt, {{1, storaged::kLabelBytes}}}.encode();
  LedgerEntry live;
  sure(live.apply({OperationKind::kStore, block}, kAliceId));
  LedgerEntry held = live;
  sure(held.apply({OperationKind::kFree, block}, kAliceId, {}, Holds{1, 1, {1}}));
  sure(live.apply({OperationKind::kStore, {block.address, block.size, InodeNumber{9}, kShare}},
                  kMalloryId));
  const storaged::RuleBase rules{0, 1, {RuleEdit::set_access(kShare, kAliceId, Access::kOwn)}};
  return {
      {check_pack,
       {joined({kPackFormat.label(), record_part(RecordKind::kBlock, "a block"),
                tagged(0, storaged::kRecordMagic), record_part(RecordKind::kLink, link)}),
        sample_base(live)}},
      {check_ledger_entry, {live.encode(), held.encode()}},
      {check_rule_base, {rules.encode().substr(Digest::kSize)}},
      index_row_parser(storaged::BlockRow{{1, 2}, live}),
      index_row_parser(storaged::RecordRow{{1, 2}, {RecordKind::kLink, 100}, "grant"}),
      index_row_parser(storaged::PackRow()),
      index_row_parser(storaged::StreamRow{1, 2, "request", "grant"}),
      index_row_parser(storaged::Summary{.head_grant = "grant", .seal = "seal"}),
  };
}

}  // namespace safius::fuzz
