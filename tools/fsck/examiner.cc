#include "tools/fsck/examiner.h"

#include <unistd.h>

#include "common/crypto/box_key.h"
#include "common/os/process.h"
#include "fs/directory_tree.h"
#include "fs/file_type.h"
#include "nbd_volmgr/people/filegroup_calls.h"

namespace safius::fsck {
namespace {

constexpr int kReadAttempts = 6;
constexpr size_t kInodesLoadedTogether = 256;
// Past this, a walk only notes that there are more.
constexpr size_t kMostFaultsOfTree = 4096;

TreeBlock inode_block_of(const InodeRow& row, uint64_t size = 0) {
  return {TreeBlock::Role::kInode, {row.idata.address, {}, row.idata.size}, 0, size};
}

Fault malformed_block(const TreeBlock& block, std::string_view why) {
  return {Flaw::kMalformed, block, fmt::format("is malformed: {}", why)};
}

}  // namespace

std::string TreeBlock::describe() const {
  if (role == Role::kInode) return fmt::format("its inode block {}", pointer.address.hex());
  return fmt::format("the {} for {} bytes at {}, block {},",
                     role == Role::kNode ? "node" : "record", length, offset,
                     pointer.address.hex());
}

bool Version::is_directory() const { return !fault && S_ISDIR(inode.attributes.mode); }

// A directory's pages, from the pointers of one walk.
class Examiner::Pages final : public fs::PageSource {
 public:
  Pages(Examiner& examiner, const Version& version) : examiner_(examiner), version_(version) {}

  Result<std::vector<Fault>> find() {
    const std::vector<Slot>& slots = version_.tree.root().slots;
    if (!slots.empty() && slots.front().record) blocks[0] = inode_block_of(version_.row);
    return examiner_.walk(version_, [this](const TreeBlock& block) -> Status {
      if (block.role == TreeBlock::Role::kRecord) blocks[block.offset / fs::kPageBytes] = block;
      return {};
    });
  }

  uint64_t page_count() const override {
    return (version_.inode.content.size + fs::kPageBytes - 1) / fs::kPageBytes;
  }

  Result<size_t> read_page(uint64_t number, MutableBytes out) const override {
    const uint64_t size = version_.inode.content.size;
    out = out.first(std::min<uint64_t>(out.size(), size - std::min(size, number * fs::kPageBytes)));
    std::fill(out.begin(), out.end(), 0);
    const auto page = blocks.find(number);
    if (page == blocks.end()) return out.size();
    if (page->second.role == TreeBlock::Role::kInode) {
      const std::string& bytes = *version_.tree.root().slots.front().record;
      std::copy_n(bytes.begin(), std::min(bytes.size(), out.size()), out.begin());
      return out.size();
    }
    ASSIGN(auto loaded, examiner_.load(version_.row, page->second));
    if (Fault* const found = std::get_if<Fault>(&loaded)) return stop_at(std::move(*found));
    const Pointer& pointer = page->second.pointer;
    const BlockPiece piece{pointer, fs::kPageBytes, 0,
                           out.first(std::min<size_t>(pointer.reach(fs::kPageBytes), out.size()))};
    if (!piece.open(std::get<CachedBlock>(loaded).bytes)) {
      return malformed_page(number, "does not decompress");
    }
    return out.size();
  }

  uint64_t hash_name(std::string_view name) const override {
    return siphash(version_.inode.attributes.name_key, bytes_of(name));
  }

  Failure malformed_page(uint64_t number, std::string_view problem) const override {
    const auto page = blocks.find(number);
    return stop_at(
        malformed_block(page != blocks.end() ? page->second : inode_block_of(version_.row),
                        fmt::format("directory page {} {}", number, problem)));
  }

  std::map<uint64_t, TreeBlock> blocks;
  mutable std::optional<Fault> fault;  // behind the last error, if any is

 private:
  Failure stop_at(Fault found) const {
    fault = std::move(found);
    return fail(Errc::kCorrupt, "{}", fault->describe());
  }

  Examiner& examiner_;
  const Version& version_;
};

Status Examiner::run(const Env& env, const Profile& profile, std::string_view job,
                     const std::function<Status(Examiner&)>& work) {
  const std::string label = fmt::format("{} pid {}: safius-admin {}", host_name(), getpid(), job);
  TRY(Fileserver::recover_all(env, profile, label));
  ASSIGN(const auto parts, Fileserver::start(env, profile, label));
  Examiner examiner(*parts);
  Status worked = examiner.list_all_filegroups();
  if (worked) worked = work(examiner);
  const Status closed = parts->close();
  return worked ? closed : worked;
}

Status Examiner::list_all_filegroups() {
  for (const FilegroupKind kind : {FilegroupKind::kShare, FilegroupKind::kVolume}) {
    ASSIGN(const auto listed, list_filegroups(fileserver.lhashd, kind));
    for (const Filegroup& filegroup : listed) {
      filegroups[filegroup.id] = filegroup;
      tops_.insert(filegroup.top);
    }
  }
  return {};
}

const Filegroup* Examiner::find_filegroup(FilegroupId id) const {
  const auto found = filegroups.find(id);
  return found == filegroups.end() ? nullptr : &found->second;
}

std::string Examiner::name_of(FilegroupId id) const {
  const Filegroup* const filegroup = find_filegroup(id);
  return filegroup != nullptr ? filegroup->name : "";
}

Status Examiner::check_current(const InodeRow& row) {
  ASSIGN(const InodeRow now, tables.inode(row.number));
  if (now.idata == row.idata) return {};
  return fail(Errc::kStale, "inode {} has changed meanwhile; try again", raw(row.number));
}

// A block is freed only after the commit that replaces it. So if the version is still current after
// the ledger was read, the ledger had to have the block.
Result<std::variant<CachedBlock, Fault>> Examiner::load(const InodeRow& row,
                                                        const TreeBlock& block) {
  Result<CachedBlock> loaded = fileserver.reader.get(block.pointer.address, block.pointer.size);
  if (loaded) return std::move(*loaded);
  const Errc code = loaded.error().code;
  if (code != Errc::kCorrupt && code != Errc::kIo) return Failure(loaded.error());
  TRY(check_current(row));
  TRY(tables.catch_up());
  ASSIGN(const LedgerBlock entry, tables.block(block.pointer.address));
  TRY(check_current(row));
  if (entry.count_for(row.number) == 0 || entry.size != block.pointer.size) {
    return Fault{Flaw::kDanglingPointer, block, "is not in the ledger for this inode"};
  }
  if (entry.is_written_off) return Fault{Flaw::kWrittenOff, block, "is lost, and written off"};
  return Fault{Flaw::kUnreadable, block,
               "is owed by storaged, which does not produce it; see `safius-admin dispute list`"};
}

Status Examiner::unbox(Version& version, ByteView bytes) {
  const InodeRow& row = version.row;
  const auto note = [&](const Error& error, bool may_pass) -> Status {
    const TreeBlock block = inode_block_of(row);
    version.fault = may_pass ? Fault{Flaw::kUnreadable, block, "cannot be opened: " + error.message}
                             : malformed_block(block, error.message);
    return {};
  };
  const Result<InodeBlock> parts = InodeBlock::split(bytes);
  if (!parts) return note(parts.error(), false);
  const auto keys = fileserver.keyring.keys_of(row.idata.filegroup, parts->epoch);
  if (!keys)
    return keys.error().code == Errc::kCorrupt ? note(keys.error(), true) : Failure(keys.error());
  if (parts->epoch == 0 || parts->epoch > (*keys)->size() || !(**keys)[parts->epoch - 1]) {
    return note({Errc::kCorrupt, fmt::format("it names key epoch {}", parts->epoch)}, false);
  }
  const std::string context = inode_box_context(fileserver.profile.credentials.site,
                                                {row.number, row.idata.filegroup}, parts->epoch);
  const SymmetricKey box_key =
      derive_box_key(*(**keys)[parts->epoch - 1], bytes_of(context), parts->box);
  const Result<std::string> plaintext = open_with_box_key(box_key, parts->box);
  if (!plaintext) return note({Errc::kCorrupt, "the filegroup's key does not open it"}, false);
  version.box_key = box_key;

  Result<StoredInode> inode = StoredInode::parse(*plaintext);
  if (!inode) return note(inode.error(), inode.error().code == Errc::kUnsupported);
  // A count that is out of range is only a wrong one.
  ContentState content = inode->content;
  content.allocated_bytes = 0;
  Result<Tree> tree = open_tree(content);
  if (!tree) return note(tree.error(), false);
  version.inode = std::move(*inode);
  version.tree = std::move(*tree);
  return {};
}

Result<Version> Examiner::open(const InodeRow& row) {
  Version version{row};
  ASSIGN(auto loaded, load(row, inode_block_of(row)));
  if (Fault* const fault = std::get_if<Fault>(&loaded)) {
    version.fault = std::move(*fault);
  } else {
    TRY(unbox(version, std::get<CachedBlock>(loaded).bytes));
  }
  return version;
}

Result<Examiner::Outcome> Examiner::read(InodeRow row, const Reading& reading) {
  Pin pin;
  for (int attempt = 0; attempt < kReadAttempts; ++attempt) {
    if (!row.has_idata()) return Outcome::kGone;
    const Status done = open(row).and_then(reading);
    if (done) return Outcome::kRead;
    if (done.error().code == Errc::kDenied) return Outcome::kGone;
    if (done.error().code != Errc::kStale) return Failure(done.error());
    // The lock holds writers off. A served volume or an orphan has to do without.
    if (!pin) {
      auto locked = fileserver.table.pin(row.number, LockMode::kShared, PinKind::kPlain);
      if (locked) pin = std::move(*locked);
    }
    ASSIGN(row, tables.inode(row.number));
  }
  return Outcome::kBusy;
}

Result<Examiner::Outcome> Examiner::read(InodeNumber number, const Reading& reading) {
  ASSIGN(const InodeRow row, tables.inode(number));
  return read(row, reading);
}

Status Examiner::read_all(const BucketSet& buckets,
                          const std::function<bool(const InodeRow&)>& is_wanted,
                          const Reading& reading,
                          const std::function<Status(const InodeRow&, Outcome)>& after) {
  return tables.list_inodes(buckets, [&](std::span<const InodeRow> page) -> Status {
    std::vector<InodeRow> rows;
    std::copy_if(page.begin(), page.end(), std::back_inserter(rows), is_wanted);
    for (size_t first = 0; first < rows.size(); first += kInodesLoadedTogether) {
      const auto group =
          std::span(rows).subspan(first, std::min(kInodesLoadedTogether, rows.size() - first));
      std::vector<BlockRef> blocks;
      for (const InodeRow& row : group) blocks.push_back({row.idata.address, row.idata.size});
      fileserver.reader.load_now(blocks);
      for (const InodeRow& row : group) {
        ASSIGN(const Outcome outcome, read(row, reading));
        if (after) TRY(after(row, outcome));
      }
    }
    return {};
  });
}

Result<std::vector<Fault>> Examiner::walk(const Version& version, const BlockVisitor& visit) {
  TRY(visit(inode_block_of(version.row, version.inode.content.size)));
  if (version.fault) return std::vector{*version.fault};
  std::vector<Fault> faults;
  TRY(walk_node(version, version.tree.root(), version.tree.root_place(), visit, faults));
  return faults;
}

Status Examiner::walk_node(const Version& version, const Node& node, const NodePlace& place,
                           const BlockVisitor& visit, std::vector<Fault>& faults) {
  const ContentState& content = version.inode.content;
  std::vector<BlockRef> children;
  for (const Slot& slot : node.slots) {
    if (place.level > 0 && slot.pointer)
      children.push_back({slot.pointer.address, slot.pointer.size});
  }
  fileserver.reader.load_now(children);

  for (size_t slot = 0; slot < node.slots.size(); ++slot) {
    const Pointer& pointer = node.slots[slot].pointer;
    if (!pointer) continue;
    const uint64_t offset = place.start_of(slot) * content.record_bytes;
    const TreeBlock block{place.level == 0 ? TreeBlock::Role::kRecord : TreeBlock::Role::kNode,
                          pointer, offset,
                          std::min(place.records_per_slot() * content.record_bytes,
                                   content.size - std::min(content.size, offset))};
    TRY(visit(block));
    if (place.level == 0) continue;
    if (faults.size() >= kMostFaultsOfTree) {
      faults.back() = {Flaw::kUnreadable, block, "was left unread, after so many faults"};
      return {};
    }
    ASSIGN(auto loaded, load(version.row, block));
    if (Fault* const fault = std::get_if<Fault>(&loaded)) {
      faults.push_back(std::move(*fault));
      continue;
    }
    const ByteView bytes = std::get<CachedBlock>(loaded).bytes;
    StoredNode stored;
    decrypt_part(pointer.key, 0, bytes, stored.receive(bytes.size()));
    if (const Status parsed = stored.parse(place.child(slot), content.record_bytes); !parsed) {
      faults.push_back(malformed_block(block, parsed.error().message));
      continue;
    }
    TRY(walk_node(version, stored.to_node(), place.child(slot), visit, faults));
  }
  return {};
}

Result<std::optional<Fault>> Examiner::list(const Version& version, const EntryVisitor& visit) {
  Pages pages(*this, version);
  ASSIGN(const std::vector<Fault> faults, pages.find());
  if (!faults.empty()) return faults.front();
  const Status listed =
      fs::DirectoryTree(pages).list(0, [&](uint64_t, std::string_view name, fs::Link link) {
        visit(name, link);
        return true;
      });
  if (!listed && !pages.fault) return Failure(listed.error());
  return pages.fault;
}

Result<bool> Examiner::salvage(const Version& version, const EntryVisitor& visit) {
  Pages pages(*this, version);
  ASSIGN(const std::vector<Fault> faults, pages.find());
  if (!std::all_of(faults.begin(), faults.end(), std::mem_fn(&Fault::is_final))) return false;
  for (const auto& [number, block] : pages.blocks) {
    fs::DirectoryPage page;
    pages.fault.reset();
    const Result<size_t> filled = pages.read_page(number, page.storage());
    if (!filled && !pages.fault) return Failure(filled.error());
    if (!filled && !pages.fault->is_final()) return false;
    if (!filled || !page.accept(*filled, {}) || !page.is_leaf()) continue;
    for (size_t at = fs::DirectoryPage::kFirst; at < page.end(); at = page.next(at)) {
      if (fs::check_entry_name(page.name(at)) && fs::is_link_type(page.link(at).type)) {
        visit(page.name(at), page.link(at));
      }
    }
  }
  return true;
}

}  // namespace safius::fsck
