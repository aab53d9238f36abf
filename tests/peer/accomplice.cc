#include "tests/peer/accomplice.h"

#include <algorithm>
#include <map>

#include "common/crypto/cipher.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/inode.pb.h"
#include "nbd_volmgr/tree/node.h"
#include "storaged/pack_format.h"

namespace safius::peer {
namespace {

using Owners = std::set<std::pair<InodeNumber, FilegroupId>>;

// What a set of keys uncovers.
class Findings {
 public:
  Findings(const SiteId& site, const std::set<SymmetricKey>& keys)
      : site_(site), known_(keys), untried_(keys.begin(), keys.end()) {}

  std::optional<SymmetricKey> next_key() {
    if (untried_.empty()) return std::nullopt;
    const SymmetricKey key = untried_.back();
    untried_.pop_back();
    return key;
  }

  // The start of a block is enough for any tree node or directory page.
  void try_as_stream(const SymmetricKey& key, std::string_view block) {
    std::string start(block.substr(0, StoredNode::kMaxBytes));
    apply_keystream(key, 0, bytes_of(start), mutable_bytes_of(start));
    note_labels(start);
    note_pointers(start);
  }

  void try_as_inode(const SymmetricKey& key, std::string_view block, const Owners& owners) {
    ByteReader reader(block);
    if (reader.get<uint16_t>() != kFormatVersion) return;
    const auto epoch = reader.get<uint32_t>();
    const ByteView box = reader.take(reader.remaining());
    for (const auto& [number, filegroup] : owners) {
      ByteWriter context = start_layout(Kind::kInode, site_);
      const auto opened = open_box(key, context.put(number).put(filegroup).put(epoch).view(), box);
      stored::Inode inode;
      if (!opened || !inode.ParseFromString(*opened)) continue;
      note_labels(*opened);
      note_pointers(inode.root());
    }
  }

  void note_labels(std::string_view text) {
    constexpr size_t kShortestLabel = 4;  // shorter ones turn up in noise
    for (size_t at = text.find("<<"); at != text.npos; at = text.find("<<", at + 1)) {
      const std::string_view rest = text.substr(at + 2);
      const size_t end = rest.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-");
      if (end != rest.npos && end >= kShortestLabel && rest.substr(end).starts_with(">>")) {
        labels.emplace(rest.substr(0, end));
      }
    }
  }

  std::set<std::string> labels;

 private:
  void note_pointers(std::string_view bytes) {
    ByteReader reader(bytes);
    const NodePlace place{reader.get<uint8_t>(), reader.get<uint64_t>()};
    StoredNode node;
    std::copy(bytes.begin(), bytes.end(), node.receive(bytes.size()).begin());
    if (!node.parse(place, kMaxBlockBytes)) return;
    for (const Slot& slot : node.to_node().slots) {
      const Pointer& pointer = slot.pointer;
      if (pointer && known_.insert(pointer.key).second) untried_.push_back(pointer.key);
    }
  }

  const SiteId site_;
  std::set<SymmetricKey> known_;
  std::vector<SymmetricKey> untried_;
};

Status note_owners(const SiteId& site, std::string_view link_body,
                   std::map<Address, Owners>& owners) {
  ASSIGN(const storaged::Link link, storaged::Link::decode(bytes_of(link_body)));
  if (link.stored.empty()) return {};
  ASSIGN(const Request request, Request::decode(site, link.receipt.subject.body()));
  for (const auto& [kind, block] : request.operations) {
    owners[block.address].emplace(block.inode, block.filegroup);
  }
  return {};
}

}  // namespace

struct Accomplice::Block {
  std::string path;
  uint64_t digests_at = 0;  // its bytes follow them
  Address address;
  std::string bytes;
  Owners owners;
};

Result<Accomplice> Accomplice::open(const Profile& client, const std::string& key_file,
                                    const std::string& pack_directory) {
  ASSIGN(Identity identity, Identity::load(system_disk(), key_file));
  return Accomplice(client, std::move(identity), pack_directory);
}

Result<Receipt> Accomplice::grant(Signed request) const {
  ASSIGN(Connection storaged, Connection::open(*client_, client_->storaged));
  storage::StatusReply status;
  TRY(storaged.call(storage::STATUS, storage::StatusCall(), status));
  ASSIGN(const Signed head, Signed::parse(status.head_grant()));
  ASSIGN(Grant next, Grant::verify(site(), identity_.public_key(), head));
  ++next.sequence;
  next.previous = head.digest();
  next.subject = request.digest();
  return Receipt{std::move(request), Signed::sign(next.encode(site()), identity_)};
}

Result<std::vector<Accomplice::Block>> Accomplice::read_blocks() const {
  const storaged::PackFormat format(site(), identity_);
  std::vector<Block> blocks;
  std::map<Address, Owners> owners;
  ASSIGN(const auto names, system_disk().list(packs_));
  for (const std::string& name : names) {
    const std::string path = fmt::format("{}/{}", packs_, name);
    ASSIGN(const std::string contents, read_file(system_disk(), path, kGiB));
    const std::string_view pack = contents;
    for (size_t at = 0; (at = pack.find(storaged::kRecordMagic, at)) != pack.npos; ++at) {
      const auto header = format.read_header(bytes_of(pack.substr(at)),
                                             {std::stoull(name), static_cast<uint32_t>(at)});
      if (!header || at + header->record_bytes() > pack.size()) continue;
      const auto body = pack.substr(at + header->record_bytes() - header->size, header->size);
      if (header->kind == storaged::RecordKind::kLink) TRY(note_owners(site(), body, owners));
      if (header->kind != storaged::RecordKind::kBlock) continue;
      blocks.push_back({path, at + storaged::kRecordHeaderBytes, header->name, std::string(body)});
    }
  }
  for (Block& block : blocks) block.owners = owners[block.address];
  return blocks;
}

Result<std::set<std::string>> Accomplice::search(const std::set<SymmetricKey>& keys) const {
  ASSIGN(const std::vector<Block> blocks, read_blocks());
  Findings findings(site(), keys);
  for (const Block& block : blocks) findings.note_labels(block.bytes);
  while (const std::optional<SymmetricKey> key = findings.next_key()) {
    for (const Block& block : blocks) {
      findings.try_as_inode(*key, block.bytes, block.owners);
      findings.try_as_stream(*key, block.bytes);
    }
  }
  return std::move(findings.labels);
}

Result<size_t> Accomplice::destroy(InodeNumber inode, size_t least_bytes) const {
  ASSIGN(std::vector<Block> blocks, read_blocks());
  std::erase_if(blocks, [&](const Block& block) {
    return block.bytes.size() < least_bytes || block.owners.empty() ||
           block.owners.begin()->first != inode;
  });
  for (Block& block : blocks) {
    system_random().fill(mutable_bytes_of(block.bytes));
    const ByteView noise[] = {bytes_of(block.bytes)};
    ByteWriter record;
    for (const Digest& digest : digest_chunks(noise)) record.put(digest);
    const ByteView pieces[] = {record.append(block.bytes).view()};
    ASSIGN(const auto pack, system_disk().open(block.path, OpenMode::kWrite));
    TRY(pack->write_at(block.digests_at, pieces));
  }
  return blocks.size();
}

}  // namespace safius::peer
