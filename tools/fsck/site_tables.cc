#include "tools/fsck/site_tables.h"

#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/repair.pb.h"

namespace safius::fsck {
namespace {

constexpr size_t kRowsPerQuestion = 4096;

InodeRow row_from_wire(const repair::Inode& in) {
  return {InodeNumber{in.number()},
          static_cast<InodeRow::State>(in.state()),
          {Address::parse(in.address()).value_or(Address{}), in.size(), in.incarnation(),
           FilegroupId{in.filegroup()}}};
}

LedgerBlock block_from_wire(const Address& address, const repair::GetBlocksReply::Block& in) {
  LedgerBlock block{in.size(), in.is_held(), in.is_written_off()};
  for (const auto& each : in.references()) {
    block.references.push_back(
        {{address, in.size(), InodeNumber{each.inode()}, FilegroupId{each.filegroup()}},
         each.count(),
         in.is_written_off(),
         printable(each.charged())});
  }
  return block;
}

Failure short_answer() { return fail(Errc::kIo, "lhashd's answer is malformed"); }

}  // namespace

uint64_t LedgerBlock::count_for(InodeNumber inode) const {
  uint64_t count = 0;
  for (const LedgerReference& each : references)
    count += each.block.inode == inode ? each.count : 0;
  return is_held ? 0 : count;
}

Status SiteTables::list_inodes(const BucketSet& buckets,
                               const std::function<Status(std::span<const InodeRow>)>& visit_page) {
  repair::ListInodesCall call;
  call.set_buckets(buckets.bitmap);
  do {
    repair::ListInodesReply reply;
    TRY(lhashd_.call(repair::LIST_INODES, call, reply));
    std::vector<InodeRow> rows;
    for (const repair::Inode& each : reply.inodes()) rows.push_back(row_from_wire(each));
    TRY(visit_page(rows));
    call.set_first(reply.next());
  } while (call.first() != 0);
  return {};
}

Result<std::vector<InodeRow>> SiteTables::inodes(std::span<const InodeNumber> numbers) {
  std::vector<InodeRow> rows;
  while (rows.size() < numbers.size()) {
    repair::GetInodesCall call;
    const size_t count = std::min(kRowsPerQuestion, numbers.size() - rows.size());
    for (const InodeNumber number : numbers.subspan(rows.size(), count)) {
      call.add_numbers(raw(number));
    }
    repair::ListInodesReply reply;
    TRY(lhashd_.call(repair::GET_INODES, call, reply));
    if (reply.inodes_size() != call.numbers_size()) return short_answer();
    for (const repair::Inode& each : reply.inodes()) rows.push_back(row_from_wire(each));
  }
  return rows;
}

Result<InodeRow> SiteTables::inode(InodeNumber number) {
  ASSIGN(const auto rows, inodes({&number, 1}));
  return rows.front();
}

Result<std::set<FilegroupId>> SiteTables::moving_filegroups() {
  repair::ListMovesReply reply;
  TRY(lhashd_.call(repair::LIST_MOVES, lhash::Empty(), reply));
  std::set<FilegroupId> moving;
  for (const uint32_t id : reply.filegroups()) moving.insert(FilegroupId{id});
  return moving;
}

Status SiteTables::catch_up() {
  lhash::Empty reply;
  return may_be_stale_ ? Status() : lhashd_.call(repair::CATCH_UP, lhash::Empty(), reply);
}

std::optional<Error> SiteTables::catch_up_if_possible() {
  const Status caught_up = catch_up();
  if (caught_up) return std::nullopt;
  may_be_stale_ = true;
  return caught_up.error();
}

Status SiteTables::list_references(const BucketSet& buckets, const Address& first,
                                   const std::function<bool(const LedgerReference&)>& visit) {
  repair::ListReferencesCall call;
  call.set_buckets(buckets.bitmap);
  call.set_may_be_stale(may_be_stale_);
  call.set_first(first.str());
  while (!call.first().empty()) {
    repair::ListReferencesReply reply;
    TRY(lhashd_.call(repair::LIST_REFERENCES, call, reply));
    for (ByteReader reader(reply.references()); reader.remaining() > 0;) {
      const LedgerReference reference{BlockRef::read_from(reader), reader.get<uint32_t>(),
                                      reader.get<uint8_t>() != 0};
      if (!reader.ok()) return short_answer();
      if (!visit(reference)) return {};
    }
    call.set_first(reply.next());
  }
  return {};
}

Result<std::vector<LedgerBlock>> SiteTables::blocks(std::span<const Address> addresses) {
  std::vector<LedgerBlock> found;
  while (found.size() < addresses.size()) {
    repair::GetBlocksCall call;
    call.set_may_be_stale(may_be_stale_);
    const size_t count = std::min(kRowsPerQuestion, addresses.size() - found.size());
    for (const Address& address : addresses.subspan(found.size(), count)) {
      call.add_addresses(address.str());
    }
    repair::GetBlocksReply reply;
    TRY(lhashd_.call(repair::GET_BLOCKS, call, reply));
    if (reply.blocks().empty() || reply.blocks_size() > call.addresses_size())
      return short_answer();
    for (const auto& each : reply.blocks()) {
      found.push_back(block_from_wire(addresses[found.size()], each));
    }
  }
  return found;
}

Result<LedgerBlock> SiteTables::block(const Address& address) {
  ASSIGN(auto found, blocks({&address, 1}));
  return std::move(found.front());
}

Result<Roll> SiteTables::call_roll(const std::set<FilegroupId>& filegroups, bool bar) {
  repair::CallRollCall call;
  for (const FilegroupId filegroup : filegroups) call.add_filegroups(raw(filegroup));
  call.set_bar(bar);
  repair::CallRollReply reply;
  TRY(lhashd_.call(repair::CALL_ROLL, call, reply));
  return Roll{{reply.silent().begin(), reply.silent().end()},
              {reply.lapsed().begin(), reply.lapsed().end()},
              {reply.barred().begin(), reply.barred().end()},
              reply.deleted_orphans()};
}

}  // namespace safius::fsck
