#include "tools/fsck/inquiries.h"

#include "common/wire/court.pb.h"
#include "common/wire/repair.pb.h"
#include "lhashd/proof/bad_tree.h"
#include "tools/fsck/paths.h"

namespace safius::fsck {
namespace {

constexpr size_t kPointersPerLookUp = 4096;

Status expect_read(Examiner::Outcome outcome, InodeNumber inode) {
  if (outcome == Examiner::Outcome::kRead) return {};
  if (outcome == Examiner::Outcome::kGone) {
    return fail(Errc::kStale, "inode {} has just been deleted", raw(inode));
  }
  return fail(Errc::kBusy, "inode {} changes faster than it can be read; stop its writer first",
              raw(inode));
}

// By address, with the number of its finding or 0.
using LostBlocks = std::map<Address, uint64_t>;

Result<LostBlocks> gather_lost_blocks(Examiner& examiner) {
  LostBlocks lost;
  TRY(examiner.tables.list_references({}, {}, [&](const LedgerReference& each) {
    if (each.is_written_off) lost[each.block.address] = 0;
    return true;
  }));
  ASSIGN(const auto findings, tools::fetch_findings(examiner.fileserver.lhashd));
  for (const tools::Finding& finding : findings) {
    if (!finding.block || (!finding.is_open() && finding.state != "accepted")) continue;
    lost[*finding.block] = finding.number;
  }
  return lost;
}

void add_range(AffectedFile& file, const TreeBlock& block) {
  if (block.role == TreeBlock::Role::kInode) file.is_whole = true;
  if (file.is_whole || block.length == 0) return;
  Extent* const last = file.ranges.empty() ? nullptr : &file.ranges.back();
  if (last != nullptr && block.offset <= last->offset + last->length) {
    last->length = std::max(last->length, block.offset + block.length - last->offset);
  } else {
    file.ranges.push_back({block.offset, block.length});
  }
}

// Adds the inode to `affected` if its tree has any of `lost`, and those to `placed`.
Status place_in_tree(Examiner& examiner, InodeNumber inode, const LostBlocks& lost,
                     std::set<Address>& placed, AffectedFiles& affected) {
  AffectedFile file;
  std::vector<Address> met;
  bool is_whole_tree = false;
  const auto visit = [&](const TreeBlock& block) -> Status {
    const auto found = lost.find(block.pointer.address);
    if (found == lost.end()) return {};
    met.push_back(found->first);
    if (found->second != 0) file.findings.insert(found->second);
    add_range(file, block);
    return {};
  };
  ASSIGN(const auto outcome, examiner.read(inode, [&](const Version& version) -> Status {
    file = {inode, examiner.name_of(version.row.idata.filegroup)};
    met.clear();
    ASSIGN(const std::vector<Fault> faults, examiner.walk(version, visit));
    is_whole_tree = faults.empty();
    return {};
  }));
  if (outcome == Examiner::Outcome::kBusy) {
    affected.skipped.push_back(expect_read(outcome, inode).error().message);
  }
  if (outcome != Examiner::Outcome::kRead) return {};
  placed.insert(met.begin(), met.end());
  if (!met.empty()) affected.files.push_back(std::move(file));
  if (met.empty() && !is_whole_tree) {
    affected.skipped.push_back(fmt::format("inode {} cannot be read to its end", raw(inode)));
  }
  return {};
}

// The first fault of a version for which a writer may be answerable, or else any.
Result<std::optional<Fault>> find_tree_fault(Examiner& examiner, const Version& version) {
  TRY(examiner.tables.catch_up());
  std::optional<Fault> dangling;
  std::optional<Fault> lost;
  std::vector<TreeBlock> blocks;
  const auto look_up = [&]() -> Status {
    std::vector<Address> addresses;
    addresses.reserve(blocks.size());
    for (const TreeBlock& block : blocks) addresses.push_back(block.pointer.address);
    ASSIGN(const std::vector<LedgerBlock> entries, examiner.tables.blocks(addresses));
    for (size_t i = 0; i < blocks.size() && !dangling; ++i) {
      if (entries[i].is_written_off) {
        lost = {Flaw::kWrittenOff, blocks[i], "is lost, and written off"};
      } else if (entries[i].count_for(version.row.number) == 0) {
        dangling = {Flaw::kDanglingPointer, blocks[i], "is not in the ledger for this inode"};
      }
    }
    blocks.clear();
    return {};
  };
  ASSIGN(const auto faults, examiner.walk(version, [&](const TreeBlock& block) {
    if (!dangling) blocks.push_back(block);
    return blocks.size() < kPointersPerLookUp ? Status() : look_up();
  }));
  TRY(look_up());
  if (dangling) return dangling;
  for (const Fault& fault : faults) {
    if (fault.flaw == Flaw::kMalformed) return fault;
  }
  return faults.empty() ? lost : faults.front();
}

Result<std::string> load_ciphertext(Examiner& examiner, const InodeRow& row,
                                    const Pointer& pointer) {
  ASSIGN(const auto loaded, examiner.load(row, {.pointer = pointer}));
  if (const auto* const block = std::get_if<CachedBlock>(&loaded)) {
    return std::string(chars_of(block->bytes));
  }
  return fail(Errc::kCorrupt, "block {} can no longer be read", pointer.address.hex());
}

Result<Trail> make_trail(Examiner& examiner, const Version& version, const Fault& fault) {
  const bool is_malformed = fault.flaw == Flaw::kMalformed;
  const bool is_inode_block = fault.block.role == TreeBlock::Role::kInode;
  Trail trail{is_malformed ? Trail::End::kMalformed : Trail::End::kDangling};
  if (is_inode_block && !is_malformed) return trail;
  const InodeRow& row = version.row;
  trail.box_key = version.box_key.value_or(SymmetricKey{});
  ASSIGN(trail.blocks.emplace_back(),
         load_ciphertext(examiner, row, {row.idata.address, {}, row.idata.size}));
  if (is_inode_block) return trail;

  const uint32_t record_bytes = version.inode.content.record_bytes;
  const uint64_t record = fault.block.offset / record_bytes;
  NodePlace place = version.tree.root_place();
  Pointer pointer = version.tree.root().slots[place.slot_of(record)].pointer;
  while (true) {
    const size_t slot = place.slot_of(record);
    trail.slots.push_back(static_cast<char>(slot));
    const bool is_there = pointer.address == fault.block.pointer.address;
    if (is_there && !is_malformed) return trail;
    ASSIGN(trail.blocks.emplace_back(), load_ciphertext(examiner, row, pointer));
    if (is_there) return trail;
    place = place.child(slot);
    StoredNode node;
    decrypt_part(pointer.key, 0, bytes_of(trail.blocks.back()), node.receive(pointer.size));
    TRY(node.parse(place, record_bytes));
    pointer = node.pointer(place.slot_of(record));
  }
}

Status judge_version(Examiner& examiner, const Version& version, TreeRuling& ruling) {
  ASSIGN(const std::optional<Fault> fault, find_tree_fault(examiner, version));
  ruling.is_damaged = fault.has_value();
  if (!fault) {
    ruling.explanation = "its tree has no dangling pointer and no malformed block";
    return {};
  }
  ruling.explanation = fault->describe();
  if (fault->flaw == Flaw::kWrittenOff || fault->flaw == Flaw::kUnreadable) {
    ruling.explanation += ". That shows no fault of a writer";
    return {};
  }
  if (fault->flaw == Flaw::kMalformed && !version.box_key) {
    ruling.explanation += ". A proof of that would need the filegroup's key, so there is none";
    return {};
  }
  ASSIGN(const Trail trail, make_trail(examiner, version, *fault));
  repair::DisputeTreeCall call;
  call.set_inode(raw(version.row.number));
  call.set_address(version.row.idata.address.str());
  court::Finding verdict;
  Status judged = examiner.fileserver.lhashd.call(repair::DISPUTE_TREE, call, verdict,
                                                  Payload::of(trail.encode()));
  if (judged) {
    ruling.findings = {tools::Finding::from_wire(verdict)};
  } else if (judged.error().code == Errc::kNotPermitted || judged.error().code == Errc::kInvalid) {
    ruling.explanation += ". There is no proof: " + judged.error().message;
  } else {
    return judged;
  }
  return {};
}

}  // namespace

Result<InodeFacts> inspect_inode(Examiner& examiner, const std::string& operand,
                                 size_t most_blocks) {
  (void)examiner.tables.catch_up_if_possible();
  ASSIGN(const InodeRow row, locate(examiner, operand));
  InodeFacts facts;
  const auto visit = [&](const TreeBlock& block) -> Status {
    if (facts.block_count++ >= most_blocks) return {};
    facts.blocks.push_back({block.role, block.pointer.address, block.pointer.size, block.offset});
    return {};
  };
  ASSIGN(const auto outcome, examiner.read(row, [&](const Version& version) -> Status {
    const ContentState& content = version.inode.content;
    facts = {version.row,          examiner.name_of(version.row.idata.filegroup),
             !version.fault,       version.inode.attributes,
             content.size,         content.allocated_bytes,
             content.record_bytes, content.inline_bytes.size()};
    facts.attributes.name_key = {};
    for (const auto& [name, value] : version.inode.xattrs) facts.xattr_names.push_back(name);
    ASSIGN(const std::vector<Fault> faults, examiner.walk(version, visit));
    for (const Fault& fault : faults) facts.faults.push_back(fault.describe());
    return {};
  }));
  TRY(expect_read(outcome, row.number));
  return facts;
}

Result<AffectedFiles> find_affected_files(Examiner& examiner) {
  AffectedFiles affected;
  if (const std::optional<Error> cause = examiner.tables.catch_up_if_possible()) {
    affected.skipped.push_back("the latest changes to the ledger: " + cause->message);
  }
  ASSIGN(const LostBlocks lost, gather_lost_blocks(examiner));
  std::vector<Address> addresses;
  addresses.reserve(lost.size());
  for (const auto& [address, finding] : lost) addresses.push_back(address);
  ASSIGN(const std::vector<LedgerBlock> entries, examiner.tables.blocks(addresses));
  std::set<InodeNumber> inodes;
  for (const LedgerBlock& entry : entries) {
    if (entry.is_held) continue;
    for (const LedgerReference& reference : entry.references) inodes.insert(reference.block.inode);
  }
  std::set<Address> placed;
  for (const InodeNumber inode : inodes)
    TRY(place_in_tree(examiner, inode, lost, placed, affected));

  for (size_t i = 0; i < addresses.size(); ++i) {
    const uint64_t finding = lost.at(addresses[i]);
    if (finding == 0 || placed.contains(addresses[i])) continue;
    using Reason = UnplacedBlock::Reason;
    const Reason reason = entries[i].is_held              ? Reason::kOnlyHeld
                          : entries[i].references.empty() ? Reason::kUnused
                                                          : Reason::kNotReadable;
    affected.unplaced.push_back({addresses[i], finding, reason});
  }
  inodes.clear();
  for (const AffectedFile& file : affected.files) inodes.insert(file.inode);
  ASSIGN(auto paths, Paths(examiner).of_inodes(inodes, [](const InodeRow&) { return true; }));
  for (AffectedFile& file : affected.files) file.path = std::move(paths[file.inode]);
  return affected;
}

Result<TreeRuling> dispute_tree(Examiner& examiner, const std::string& operand) {
  ASSIGN(const InodeRow row, locate(examiner, operand));
  TreeRuling ruling{row.number};
  ASSIGN(const auto outcome, examiner.read(row, [&](const Version& version) {
    return judge_version(examiner, version, ruling);
  }));
  TRY(expect_read(outcome, row.number));
  return ruling;
}

}  // namespace safius::fsck
