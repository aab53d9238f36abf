// A writer that commits one wrong thing through the real fileserver, and signs off. It can also try
// a proof with its bytes changed.
#include <csignal>
#include <fstream>
#include <sstream>

#include "common/wire/storage.pb.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "lhashd/proof/verifier.h"
#include "tests/peer/peer.h"
#include "tools/fsck/paths.h"
#include "tools/fsck/surgeon.h"

namespace safius::peer {
namespace {

using Arguments = std::span<const std::string>;

class Vandal {
 public:
  Vandal(fsck::Examiner& examiner, const fsck::InodeRow& row, StoredInode inode)
      : parts_(examiner.fileserver), surgeon_(examiner), row_(row), inode_(std::move(inode)) {}

  Status take(const std::string& step, Arguments words) {
    if (step == "plant" || step == "unname" || step == "scribble") return edit_pages(step, words);
    if (step == "delete") return surgeon_.delete_inode(row_);
    if (step == "leak") return leak();
    if (step == "free" || step == "free-as-repair" || step == "ciphertext" || step == "adopt") {
      const Address address = Address::parse(from_hex(words[0]).value()).value();
      const auto size = static_cast<uint32_t>(std::stoul(words[1]));
      return use_block(step, {address, size, row_.number, row_.idata.filegroup});
    }
    edit_inode(step, words.empty() ? 0 : std::stoull(words[0]));
    return surgeon_.rewrite(row_, std::move(inode_));
  }

 private:
  void edit_inode(const std::string& step, uint64_t number) {
    if (step == "links") {
      inode_.attributes.links = static_cast<uint32_t>(number);
    } else if (step == "mode") {
      inode_.attributes.mode = static_cast<uint32_t>(number);
    } else if (step == "parent") {
      inode_.attributes.parent = InodeNumber{number};
    } else if (step == "allocated") {
      inode_.content.allocated_bytes = number;
    } else if (step == "bad-inode") {
      inode_.xattrs["user.huge"] = std::string(kMaxXattrBytes, 'x');
    } else if (step == "dangle") {
      point_at({system_random().make<Address>(), {}, kChunkBytes}, 0);
    } else {
      INVARIANT(step == "bad-node");
      const std::string junk(kMinBlockBytes, 'x');
      const Plaintext node{{row_.number, row_.idata.filegroup}, bytes_of(junk)};
      point_at(parts_.sealer.seal({&node, 1}, Reuse::kUnlikely).front(), 1);
    }
  }

  void point_at(const Pointer& pointer, unsigned level) {
    Node root;
    root.slot(0).pointer = pointer;
    inode_.content = {pointer.size, pointer.size, 0, inode_.content.record_bytes,
                      root.encode({level, 0})};
  }

  Status edit_pages(const std::string& step, Arguments words) {
    ASSIGN(const Pin pin, parts_.table.pin(row_.number, LockMode::kExclusive, PinKind::kPlain));
    ASSIGN(Update update, parts_.transaction.begin({&pin}, UpdateKind::kGrow, 0));
    if (step == "scribble") {
      return pin->write(update, std::stoull(words[0]) * fs::kPageBytes, bytes_of("junk"));
    }
    fs::Directory entries(*pin);
    if (step == "plant") {
      const uint8_t type = fs::link_type_of(static_cast<uint32_t>(std::stoul(words[2])));
      TRY(entries.put(words[0], {InodeNumber{std::stoull(words[1])}, type}));
      if (type == fs::kDirectoryType) fs::count_subdirectory(update, *pin, 1);
    } else {
      ASSIGN(const auto link, entries.find(words[0]));
      TRY(entries.erase(words[0]));
      if (link->type == fs::kDirectoryType) fs::count_subdirectory(update, *pin, -1);
    }
    TRY(entries.prepare(update));
    entries.apply(update, system_clock().wall_time());
    return {};
  }

  Result<StoreStream> open_own_stream() const {
    return StoreStream::open_as(parts_.lhashd.user(), parts_.profile,
                                system_random().make<Nonce>());
  }

  Status leak() const {
    ASSIGN(StoreStream stream, open_own_stream());
    ASSIGN(BlockRef block, stream.upload(row_.number));
    block.filegroup = row_.idata.filegroup;
    TRY(stream.apply(OperationKind::kStore, block));
    return {};
  }

  Status use_block(const std::string& step, const BlockRef& block) {
    if (step == "ciphertext") {
      ASSIGN(const CachedBlock loaded, parts_.reader.get(block.address, block.size));
      fmt::print("{}\n", to_hex(loaded.bytes.last(kMinBlockBytes)));
      return {};
    }
    if (step == "free-as-repair") {
      TRY(surgeon_.free_block({block, 1}));
      return surgeon_.settle();
    }
    ASSIGN(StoreStream stream, open_own_stream());
    if (step == "adopt") return adopt(stream, block);
    TRY(stream.apply(OperationKind::kFree, block));
    return {};
  }

  // Stores a block that is there already, whoever wrote it.
  Status adopt(StoreStream& stream, const BlockRef& block) {
    ASSIGN(const CachedBlock loaded, parts_.reader.get(block.address, block.size));
    storage::StoreCall call;
    call.set_addresses(block.address.str());
    call.add_sizes(block.size);
    storage::StoreReply reply;
    TRY(stream.connection().call(storage::STORE, call, reply, chars_of(loaded.bytes)));
    TRY(stream.apply(OperationKind::kStore, block));
    return {};
  }

  Fileserver& parts_;
  fsck::Surgeon surgeon_;
  const fsck::InodeRow row_;
  StoredInode inode_;
};

Status vandalise(fsck::Examiner& examiner, Arguments arguments) {
  ASSIGN(const fsck::InodeRow row, fsck::locate(examiner, arguments[1]));
  StoredInode inode;
  TRY(examiner.read(row, [&](const fsck::Version& version) -> Status {
    inode = version.inode;
    return {};
  }));
  return Vandal(examiner, row, std::move(inode)).take(arguments[0], arguments.subspan(2));
}

std::string contents_of(const std::string& path) {
  std::ostringstream bytes;
  bytes << std::ifstream(path, std::ios::binary).rdbuf();
  return bytes.str();
}

// Changes each of the first and last bytes, and evenly spaced ones between. Prints how many.
Status tamper(const std::string& keys_path, const std::string& proof_path) {
  constexpr size_t kEndBytes = 400;
  constexpr size_t kSamples = 300;
  ASSIGN(const PublicKeys keys, PublicKeys::parse(contents_of(keys_path)));
  const std::string proof = contents_of(proof_path);
  TRY(verify_proof(keys, proof));
  if (verify_proof(keys, proof + '\0')) return fail(Errc::kInvalid, "a byte can be added");
  size_t tried = 0;
  for (size_t at = 0; at < proof.size(); ++at) {
    const bool is_near_end = at < kEndBytes || proof.size() - at < kEndBytes / 4;
    if (!is_near_end && at % (proof.size() / kSamples + 1) != 0) continue;
    std::string altered = proof;
    altered[at] = static_cast<char>(altered[at] ^ 1 << at % 8);
    if (verify_proof(keys, altered) || verify_proof(keys, proof.substr(0, at))) {
      return fail(Errc::kInvalid, "the proof can be changed or cut at byte {}", at);
    }
    ++tried;
  }
  fmt::print("{}\n", tried);
  return {};
}

Status run_vandal(Arguments arguments) {
  if (arguments.size() < 3) {
    return fail(Errc::kInvalid, "usage: PROFILE STEP INODE [WORD]... or: tamper KEYS PROOF");
  }
  if (arguments[0] == "tamper") return tamper(arguments[1], arguments[2]);
  ASSIGN(const Profile profile, Profile::load(system_disk(), arguments[0]));
  return fsck::Examiner::run(system_env(), profile, "vandal", [&](fsck::Examiner& examiner) {
    return vandalise(examiner, arguments.subspan(1));
  });
}

}  // namespace
}  // namespace safius::peer

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const safius::Status status =
      safius::peer::run_vandal(std::vector<std::string>(argv + 1, argv + argc));
  if (status) return safius::kExitSuccess;
  fmt::print(stderr, "safius-test-vandal: {}\n", status.error().message);
  return safius::kExitFailure;
}
