// The calls that only read, and the table of routes.
#include "lhashd/repair/repair_calls.h"

#include "common/limits.h"
#include "lhashd/repair/inode_buckets.h"
#include "lhashd/repair/ledger_view.h"

namespace safius::lhashd {
namespace {

constexpr int kRowsPerCall = 4096;
constexpr size_t kInodesPerScan = 1 << 16;
constexpr size_t kReplyBytes = kMaxFrameHeaderBytes / 4 * 3;

bool is_reader(const RoutedCall& call, FilegroupId filegroup) {
  return call.core.rules.access(filegroup, call.caller.user) != Access::kNone;
}

Result<std::string> name_of_user(Core& core, UserId user) {
  if (user == kLhashdUser) return "lhashd";
  ASSIGN(UserRow row, read_user(core.journal, user));
  return std::move(row.name);
}

void describe_inode(Core& core, const InodeRow& row, repair::Inode& out) {
  out.set_state(repair::Inode::LIVE);
  out.set_address(row.idata.address.str());
  out.set_size(row.idata.size);
  out.set_incarnation(row.idata.incarnation);
  out.set_filegroup(raw(row.idata.filegroup));
  if (row.orphan_of == MountId{}) return;
  const std::lock_guard lock(core.mutex);
  const auto mount = core.mounts.all().find(row.orphan_of);
  const bool has_lease = mount != core.mounts.all().end() && !mount->second->lapsed;
  out.set_state(has_lease ? repair::Inode::ORPHAN : repair::Inode::ABANDONED);
}

Result<repair::ListInodesReply> list_inodes(const RoutedCall& call,
                                            const repair::ListInodesCall& page) {
  const BucketSet buckets{page.buckets()};
  std::vector<std::pair<uint64_t, InodeRow>> rows;
  repair::ListInodesReply reply;
  size_t scanned = 0;
  TRY(call.core.journal.scan(key_of(Table::kInodes), key_of(Table::kInodes, page.first()),
                             [&](std::string_view key, std::string_view value) -> Result<bool> {
                               const auto number = last_part_of<uint64_t>(key);
                               if (scanned++ == kInodesPerScan || rows.size() == kRowsPerCall) {
                                 reply.set_next(number);
                                 return false;
                               }
                               if (!buckets.has(InodeNumber{number})) return true;
                               ASSIGN(const auto row, decode_row<InodeRow>(key, value));
                               rows.emplace_back(number, row);
                               return true;
                             }));
  for (const auto& [number, row] : rows) {
    if (!is_reader(call, row.idata.filegroup)) continue;
    repair::Inode& out = *reply.add_inodes();
    out.set_number(number);
    describe_inode(call.core, row, out);
  }
  return reply;
}

Status check_row_count(int count) {
  if (count <= kRowsPerCall) return {};
  return fail(Errc::kLimit, "a call may ask for at most {} rows", kRowsPerCall);
}

Result<repair::ListInodesReply> get_inodes(const RoutedCall& call,
                                           const repair::GetInodesCall& wanted) {
  TRY(check_row_count(wanted.numbers_size()));
  repair::ListInodesReply reply;
  for (const uint64_t number : wanted.numbers()) {
    ASSIGN(const auto row, find_row<InodeRow>(call.core.journal, key_of(Table::kInodes, number)));
    repair::Inode& out = *reply.add_inodes();
    out.set_number(number);
    if (!row) continue;
    out.set_state(repair::Inode::HIDDEN);
    if (is_reader(call, row->idata.filegroup)) describe_inode(call.core, *row, out);
  }
  return reply;
}

Result<repair::ListMovesReply> list_moves(const RoutedCall& call, const lhash::Empty&) {
  std::set<FilegroupId> moving;
  const std::string table = key_of(Table::kFilegroups);
  TRY(call.core.journal.scan(table, table,
                             [&](std::string_view key, std::string_view value) -> Result<bool> {
                               ASSIGN(const auto row, decode_row<FilegroupRow>(key, value));
                               if (row.source == FilegroupId{}) return true;
                               moving.insert({row.source, last_part_of<FilegroupId>(key)});
                               return true;
                             }));
  repair::ListMovesReply reply;
  for (const FilegroupId filegroup : moving) {
    if (is_reader(call, filegroup)) reply.add_filegroups(raw(filegroup));
  }
  return reply;
}

Result<lhash::Empty> answer_catch_up(const RoutedCall& call, const lhash::Empty&) {
  TRY(catch_up_views(*call.core.notary));
  return lhash::Empty();
}

Result<repair::ListReferencesReply> list_references(const RoutedCall& call,
                                                    const repair::ListReferencesCall& page) {
  const BucketSet buckets{page.buckets()};
  ASSIGN(LedgerView view, LedgerView::open(*call.core.notary, page.may_be_stale()));
  ByteWriter out;
  const auto add = [&](const Address& address, const LedgerEntry& entry) -> Status {
    for (const Reference& reference : entry.references()) {
      if (!buckets.has(reference.inode)) continue;
      ASSIGN(const LedgerView::Home home, view.home_of(reference));
      if (!is_reader(call, home.of_inode)) continue;
      BlockRef{address, entry.size(), reference.inode, home.of_frees}.write_to(out);
      out.put(reference.count).put(static_cast<uint8_t>(entry.is_written_off()));
    }
    return {};
  };
  ASSIGN(const auto next, view.scan(Address::parse(page.first()).value_or(Address{}), add,
                                    [&] { return out.size() >= kReplyBytes; }));
  repair::ListReferencesReply reply;
  reply.set_references(out.take());
  if (next) reply.set_next(next->str());
  return reply;
}

Status describe_entry(const RoutedCall& call, LedgerView& view, const LedgerEntry& entry,
                      repair::GetBlocksReply::Block& out) {
  for (const Reference& each : entry.is_held() ? entry.held_references() : entry.references()) {
    ASSIGN(const LedgerView::Home home, view.home_of(each));
    if (call.caller.user != kAdministrator && !is_reader(call, home.of_inode)) continue;
    out.set_size(entry.size());
    out.set_is_held(entry.is_held());
    out.set_is_written_off(entry.is_written_off());
    repair::GetBlocksReply::Reference& reference = *out.add_references();
    reference.set_inode(raw(each.inode));
    reference.set_filegroup(raw(home.of_frees));
    reference.set_count(each.count);
    ASSIGN(*reference.mutable_charged(), name_of_user(call.core, each.charged));
  }
  return {};
}

Result<repair::GetBlocksReply> get_blocks(const RoutedCall& call,
                                          const repair::GetBlocksCall& wanted) {
  TRY(check_row_count(wanted.addresses_size()));
  ASSIGN(LedgerView view, LedgerView::open(*call.core.notary, wanted.may_be_stale()));
  repair::GetBlocksReply reply;
  size_t bytes = 0;
  for (int i = 0; i < wanted.addresses_size() && bytes < kReplyBytes; ++i) {
    const std::optional<Address> address = Address::parse(wanted.addresses(i));
    if (!address) return fail(Errc::kInvalid, "an address has {} bytes", Address::kSize);
    ASSIGN(const LedgerEntry entry, view.entry(*address));
    repair::GetBlocksReply::Block& out = *reply.add_blocks();
    TRY(describe_entry(call, view, entry, out));
    bytes += out.ByteSizeLong();
  }
  return reply;
}

Result<std::string> summarise_subject(Core& core, const Subject& subject) {
  if (const auto* const request = std::get_if<Request>(&subject)) {
    ASSIGN(const std::string user, name_of_user(core, request->user));
    return "a request of " + user;
  }
  if (const auto* const order = std::get_if<Order>(&subject)) {
    return fmt::format("lhashd's order {}, with {} adjustments{}{}", order->number,
                       order->adjustments.size(), order->holds ? ", the holds" : "",
                       order->checkpoint.empty() ? "" : ", a checkpoint");
  }
  const auto& change = std::get<RuleChange>(subject);
  return fmt::format("lhashd's rule change {}, with {} edits and {} moves", change.incarnation,
                     change.edits.size(), change.moves.size());
}

Result<Receipt> unpruned_link(Notary& notary, uint64_t sequence) {
  const std::lock_guard lock(notary.mutex);
  if (const uint64_t sealed = notary.ledger->seal().position.sequence; sequence <= sealed) {
    return fail(Errc::kNotFound,
                "grant {} has been pruned; both servers' seal at grant {} stands in for it",
                sequence, sealed);
  }
  ASSIGN(auto held, notary.core.evidence.receipt(sequence));
  if (held) return std::move(*held);
  ASSIGN(const Chain::Answer answer, notary.chain.challenge());
  const uint64_t head = answer.testimony.head.sequence;
  if (sequence > head) return fail(Errc::kNotFound, "the chain ends at grant {}", head);
  return notary.chain.link(sequence, sequence);
}

Result<repair::GetLinkReply> get_link(const RoutedCall& call, const repair::GetLinkCall& wanted) {
  if (wanted.sequence() == 0) return fail(Errc::kInvalid, "grants are numbered from 1");
  ASSIGN(const Receipt receipt, unpruned_link(*call.core.notary, wanted.sequence()));
  const ServerKeys keys = server_keys(call.core);
  ASSIGN(const Subject subject, verify_subject(keys.site, keys.lhashd, receipt.subject));
  const auto* const request = std::get_if<Request>(&subject);
  if (call.caller.user != kAdministrator &&
      (request == nullptr || request->user != call.caller.user)) {
    return fail(Errc::kDenied, "grant {} is not for a request of this user; ask the administrator",
                wanted.sequence());
  }
  repair::GetLinkReply reply;
  reply.set_grant(std::string(receipt.grant.bytes()));
  if (request != nullptr) reply.set_subject(std::string(receipt.subject.bytes()));
  ASSIGN(*reply.mutable_summary(), summarise_subject(call.core, subject));
  return reply;
}

constexpr std::array<Route, 11> kRepairRoutes = {{
    {repair::LIST_INODES, "LIST_INODES", Audience::kUser, answer_with<list_inodes>},
    {repair::GET_INODES, "GET_INODES", Audience::kUser, answer_with<get_inodes>},
    {repair::LIST_MOVES, "LIST_MOVES", Audience::kUser, answer_with<list_moves>},
    {repair::CATCH_UP, "CATCH_UP", Audience::kUser, answer_with<answer_catch_up>},
    {repair::LIST_REFERENCES, "LIST_REFERENCES", Audience::kUser, answer_with<list_references>},
    {repair::GET_BLOCKS, "GET_BLOCKS", Audience::kUser, answer_with<get_blocks>},
    {repair::GET_LINK, "GET_LINK", Audience::kUser, answer_with<get_link>},
    {repair::CALL_ROLL, "CALL_ROLL", Audience::kUser, answer_with<call_roll>},
    {repair::SETTLED, "SETTLED", Audience::kUser, answer_with<note_settled>},
    {repair::SWEEP, "SWEEP", Audience::kAdministrator, answer_with<sweep_ended>},
    {repair::DISPUTE_TREE, "DISPUTE_TREE", Audience::kUser, answer_with<judge_tree>},
}};

}  // namespace

std::span<const Route> repair_routes() { return kRepairRoutes; }

}  // namespace safius::lhashd
