// Trees against the ledger, while other fileservers write. For each suspect it reads the tree and
// then the ledger, twice, with a roll call before and after the second tree.
//
// A block in both trees had to be in the first ledger. A reference in the first ledger was
// committed or freed by the end of the first roll call. If the second tree lacks it, it was freed
// by the end of the second roll call, so if the second ledger still has it, nobody ever will free
// it.
#include "common/text.h"
#include "tools/fsck/checking.h"

namespace safius::fsck {
namespace {

constexpr uint64_t kBlocksPerComparison = 1 << 19;
constexpr uint64_t kAddressPrefixes = 1 << 16;

// What is known of one inode's references to one block.
struct Sightings {
  uint32_t in_first_tree = 0;
  uint32_t in_first_ledger = 0;
  uint32_t in_second_tree = 0;
  uint32_t tree_size = 0;
  uint32_t ledger_size = 0;
  FilegroupId filegroup{};
  bool is_written_off = false;
  uint64_t offset = 0;  // in the second tree
  uint64_t length = 0;

  bool may_leak() const { return in_first_tree == 0 && in_first_ledger > 0; }
  bool may_dangle() const {
    return in_first_tree > (tree_size == ledger_size ? in_first_ledger : 0);
  }
};
using BlocksOfInode = std::map<Address, Sightings>;

struct SecondTree {
  InodeRow row;
  bool is_whole = false;  // every pointer has been seen
};

// Blocks of one inode that have the same flaw.
struct Casualties {
  uint64_t count = 0;
  Address first;
  uint64_t offset = UINT64_MAX;
  uint64_t length = 0;

  void add(const Address& address, const Sightings& seen) {
    ++count;
    if (seen.offset < offset) *this = {count, address, seen.offset, seen.length};
  }
};

std::string joined(const std::set<std::string>& mounts) {
  std::string text;
  for (const std::string& mount : mounts) text += (text.empty() ? "" : ", ") + mount;
  return text;
}

// For the inodes of some buckets, and the addresses whose first two bytes are in [first, end).
class Comparison {
 public:
  Comparison(Checking& checking, const BucketSet& buckets, uint64_t first, uint64_t end)
      : checking_(checking),
        examiner_(checking.examiner),
        buckets_(buckets),
        first_(first),
        end_(end) {}

  Status run() {
    TRY(read_first_trees());
    TRY(read_first_ledger());
    const std::set<FilegroupId> leaky = keep_suspects();
    if (inodes_.empty()) return {};
    TRY(call_roll(leaky));
    std::map<InodeNumber, SecondTree> trees;
    for (auto& [inode, blocks] : inodes_) {
      ASSIGN(trees[inode], read_second_tree(inode, blocks));
    }
    TRY(call_roll(leaky));
    TRY(examiner_.tables.catch_up());
    for (const auto& [inode, blocks] : inodes_) TRY(judge(trees.at(inode), blocks));
    return {};
  }

 private:
  static uint64_t prefix_of(const Address& address) {
    return ByteReader(address.view()).get<uint16_t>();
  }

  Status read_first_trees() {
    const auto walk = [this](const Version& version) -> Status {
      BlocksOfInode& blocks = inodes_[version.row.number] = {};
      TRY(examiner_.walk(version, [&](const TreeBlock& block) -> Status {
        const uint64_t prefix = prefix_of(block.pointer.address);
        if (prefix < first_ || prefix >= end_) return {};
        Sightings& seen = blocks[block.pointer.address];
        ++seen.in_first_tree;
        seen.tree_size = block.pointer.size;
        return {};
      }));
      return {};
    };
    return examiner_.read_all(buckets_, [](const InodeRow&) { return true; }, walk, {});
  }

  Status read_first_ledger() {
    TRY(examiner_.tables.catch_up());
    const Address from{{static_cast<uint8_t>(first_ >> 8), static_cast<uint8_t>(first_)}};
    return examiner_.tables.list_references(buckets_, from, [this](const LedgerReference& each) {
      if (prefix_of(each.block.address) >= end_) return false;
      Sightings& seen = inodes_[each.block.inode][each.block.address];
      seen.in_first_ledger += each.count;
      seen.ledger_size = each.block.size;
      seen.filegroup = each.block.filegroup;
      seen.is_written_off = each.is_written_off;
      return true;
    });
  }

  // A spare reference to a block that the tree also has takes no space, and is left alone. Returns
  // the filegroups that may have leaks.
  std::set<FilegroupId> keep_suspects() {
    std::set<FilegroupId> leaky;
    for (auto& [inode, blocks] : inodes_) {
      std::erase_if(blocks, [&](const auto& block) {
        const Sightings& seen = block.second;
        if (seen.may_leak()) leaky.insert(seen.filegroup);
        return !seen.may_leak() && !seen.may_dangle() && !seen.is_written_off;
      });
    }
    std::erase_if(inodes_, [](const auto& inode) { return inode.second.empty(); });
    return leaky;
  }

  Status call_roll(const std::set<FilegroupId>& leaky) {
    // A second wait for a silent mount could not change the outcome.
    if (leaky.empty() || !silent_.empty()) return {};
    ASSIGN(const Roll roll, checking_.call_roll(leaky));
    silent_.insert(roll.silent.begin(), roll.silent.end());
    lapsed_.insert(roll.lapsed.begin(), roll.lapsed.end());
    return {};
  }

  Result<SecondTree> read_second_tree(InodeNumber inode, BlocksOfInode& blocks) {
    SecondTree tree;
    const auto forget = [&] {
      for (auto& [address, seen] : blocks) seen.in_second_tree = 0;
    };
    ASSIGN(const auto outcome, examiner_.read(inode, [&](const Version& version) -> Status {
      forget();
      tree.row = version.row;
      ASSIGN(const auto faults, examiner_.walk(version, [&](const TreeBlock& block) -> Status {
        const auto seen = blocks.find(block.pointer.address);
        if (seen == blocks.end()) return {};
        ++seen->second.in_second_tree;
        seen->second.offset = block.offset;
        seen->second.length = block.length;
        return {};
      }));
      tree.is_whole = faults.empty();
      return {};
    }));
    if (outcome == Examiner::Outcome::kRead) return tree;
    forget();
    ASSIGN(tree.row, examiner_.tables.inode(inode));
    if (outcome == Examiner::Outcome::kBusy) checking_.skip_busy(tree.row);
    tree.is_whole = tree.row.state == InodeRow::State::kAbsent;
    return tree;
  }

  Status judge(const SecondTree& tree, const BlocksOfInode& blocks) {
    const InodeNumber inode = tree.row.number;
    std::vector<Address> addresses;
    addresses.reserve(blocks.size());
    for (const auto& [address, seen] : blocks) addresses.push_back(address);
    ASSIGN(const std::vector<LedgerBlock> entries, examiner_.tables.blocks(addresses));

    Casualties dangling;
    Casualties written_off;
    std::vector<LedgerReference> leaks;
    auto entry = entries.begin();
    for (const auto& [address, seen] : blocks) {
      const LedgerBlock& now = *entry++;
      const uint64_t count = now.count_for(inode);
      if (checking_.faulty_blocks.contains({inode, address}) && seen.in_second_tree > 0) continue;
      if (seen.may_dangle() && seen.in_second_tree >= seen.in_first_tree &&
          seen.in_second_tree > (now.size == seen.tree_size ? count : 0)) {
        dangling.add(address, seen);
      } else if (seen.in_second_tree > 0 && now.is_written_off) {
        written_off.add(address, seen);
      } else if (seen.may_leak() && seen.in_second_tree == 0 && count > 0 && tree.is_whole) {
        std::copy_if(now.references.begin(), now.references.end(), std::back_inserter(leaks),
                     [&](const LedgerReference& each) { return each.block.inode == inode; });
      }
    }
    if (tree.row.state == InodeRow::State::kLive) {
      TRY(report(Flaw::kDanglingPointer, tree.row, dangling, "have no reference in the ledger"));
      TRY(report(Flaw::kWrittenOff, tree.row, written_off, "are lost, and written off"));
    }
    return leaks.empty() ? Status() : report_leaks(tree.row, leaks);
  }

  Status report(Flaw flaw, const InodeRow& row, const Casualties& blocks, std::string_view state) {
    if (blocks.count == 0) return {};
    return checking_.found(checking_.problem(
        flaw, row,
        fmt::format("{} of its blocks {}; the first is {}, for {} bytes at {}; write those bytes "
                    "again, or delete it",
                    blocks.count, state, blocks.first.hex(), blocks.length, blocks.offset)));
  }

  Status report_leaks(InodeRow row, const std::vector<LedgerReference>& leaks) {
    if (!silent_.empty()) {
      checking_.report.pending_blocks += leaks.size();
      checking_.skip(fmt::format("blocks that no tree has, as they may still be in use by {}",
                                 joined(silent_)));
      return {};
    }
    uint64_t bytes = 0;
    for (const LedgerReference& leak : leaks) bytes += leak.block.size;
    if (!row.has_idata()) row.idata.filegroup = leaks.front().block.filegroup;
    const std::string detail = fmt::format("the ledger keeps {} blocks ({}) that no tree has",
                                           leaks.size(), format_size(bytes));
    return checking_.found(checking_.problem(Flaw::kLeak, row, detail),
                           [&] { return free_leaks(leaks, bytes); });
  }

  Status free_leaks(const std::vector<LedgerReference>& leaks, uint64_t bytes) {
    if (!lapsed_.empty()) {
      return fail(Errc::kDenied,
                  "{} may yet resume; that user or the administrator can repair this",
                  joined(lapsed_));
    }
    for (const LedgerReference& leak : leaks) {
      TRY(examiner_.fileserver.keyring.check_writable(leak.block.filegroup));
    }
    for (const LedgerReference& leak : leaks) TRY(checking_.surgeon.free_block(leak));
    checking_.report.freed_blocks += leaks.size();
    checking_.report.freed_bytes += bytes;
    return {};
  }

  Checking& checking_;
  Examiner& examiner_;
  const BucketSet& buckets_;
  const uint64_t first_;
  const uint64_t end_;
  std::map<InodeNumber, BlocksOfInode> inodes_;
  std::set<std::string> silent_;
  std::set<std::string> lapsed_;
};

}  // namespace

Status check_blocks(Checking& checking) {
  SiteTables& tables = checking.examiner.tables;
  TRY(tables.catch_up());
  TRY(tables.list_references({}, {}, [&](const LedgerReference& each) {
    const BlockRef& block = each.block;
    checking.blocks.add(block.inode, bytes_of(block_item(block.inode, block.address, block.size)),
                        -int64_t{each.count});
    if (each.is_written_off) checking.blocks.suspect(block.inode);
    return true;
  }));
  for (const Balance::Batch& batch : checking.blocks.batches(kBlocksPerComparison)) {
    const uint64_t slices = std::min(batch.items / kBlocksPerComparison + 1, kAddressPrefixes);
    for (uint64_t i = 0; i < slices; ++i) {
      TRY(Comparison(checking, batch.buckets, i * kAddressPrefixes / slices,
                     (i + 1) * kAddressPrefixes / slices)
              .run());
    }
  }
  return {};
}

}  // namespace safius::fsck
