// What another writer of a filegroup can put into an inode, its tree and its ACLs.
#include <sys/stat.h>

#include "common/crypto/box_key.h"
#include "common/crypto/cipher.h"
#include "fs/acl.h"
#include "fs/inode_shape.h"
#include "lhashd/proof/bad_tree.h"
#include "nbd_volmgr/inode.pb.h"
#include "nbd_volmgr/stored_inode.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

// An ACL has one encoding, and keeps any mode that it is given.
bool check_acl(std::string_view value) {
  std::optional<fs::Acl> acl = fs::Acl::parse(value);
  if (!acl) return false;
  INVARIANT(acl->encode() == value && acl->permissions() <= 0777);
  acl->set_permissions(0751);
  acl = fs::Acl::parse(acl->encode());
  INVARIANT(acl && acl->permissions() == 0751);
  return true;
}

// Readers size their buffers by these limits.
void check_slots(const Node& node, unsigned level, uint32_t record_bytes) {
  INVARIANT(node.slots.size() <= kFanout);
  for (const Slot& slot : node.slots) {
    INVARIANT(slot.record_bytes() <= (level == 0 ? record_bytes : StoredNode::kMaxBytes));
  }
}

bool check_node(std::string_view bytes) {
  if (bytes.size() > StoredNode::kMaxBytes) return false;
  ByteReader claimed(bytes);
  const NodePlace place{claimed.get<uint8_t>() % (kMaxLevel + 1), claimed.get<uint64_t>()};
  StoredNode stored;
  std::copy(bytes.begin(), bytes.end(), stored.receive(bytes.size()).begin());
  if (!accepted(stored.parse(place, kChunkBytes))) return false;
  const Node node = stored.to_node();
  check_slots(node, place.level, kChunkBytes);
  INVARIANT(node.encode(place) == bytes);
  INVARIANT(!stored.parse({place.level, place.first_record + 1}, kChunkBytes));
  return true;
}

bool check_inode(std::string_view plaintext) {
  Result<StoredInode> inode = StoredInode::parse(std::string(plaintext));
  if (!accepted(inode)) return false;
  size_t cost = 0;
  for (const auto& [name, value] : inode->xattrs) {
    cost += xattr_cost(name, value);
    check_acl(value);
  }
  INVARIANT(cost <= kMaxXattrBytes);

  ContentState& content = inode->content;
  const Result<Tree> tree = open_tree(content);
  if (!accepted(tree)) return false;
  const NodePlace place = tree->root_place();
  INVARIANT(place.level <= kMaxLevel && content.size <= kMaxFileBytes);
  INVARIANT(content.root.empty() || tree->root().encode(place) == content.root);
  check_slots(tree->root(), place.level, content.record_bytes);
  return fs::problem_of(
             {inode->attributes, content.size, content.record_bytes, inode->is_orphan}) == nullptr;
}

bool check_trail_layout(std::string_view bytes) {
  const Result<Trail> trail = Trail::decode(bytes);
  if (!accepted(trail)) return false;
  INVARIANT(trail->encode() == bytes && trail->blocks.size() <= kMaxLevel + 1);
  return true;
}

// Seals the nodes from the last up, each behind the first pointer of the one before. The first is
// the root, and goes into the inode.
Trail sealed_trail(std::string_view inode, std::span<const std::string_view> nodes) {
  Trail trail;
  std::string node;
  for (auto each = nodes.rbegin(); each != nodes.rend(); ++each) {
    std::string parent(*each);
    if (each != nodes.rbegin()) {
      apply_keystream({}, 0, bytes_of(node), mutable_bytes_of(node));
      const BlockRef child = block_of(node);
      parent.replace(std::min(parent.size(), StoredNode::kHeaderBytes), Pointer::kEncodedBytes,
                     written(Pointer{child.address, {}, child.size}));
      trail.blocks.insert(trail.blocks.begin(), node);
    }
    node = std::move(parent);
  }
  stored::Inode root;
  root.set_root(node);
  const std::string box =
      seal_box({}, {}, bytes_of(std::string(inode) + root.SerializeAsString()), fixed_random);
  trail.box_key = derive_box_key({}, {}, bytes_of(box));
  trail.blocks.insert(trail.blocks.begin(),
                      ByteWriter().put(kFormatVersion).put(uint32_t{1}).append(box).take());
  return trail;
}

// The parts are the slots to take, an inode, and nodes. No block is both malformed and followed.
bool check_trail(std::string_view input) {
  auto parts = parts_of(input, 3);
  parts.resize(std::min<size_t>(parts.size(), kMaxLevel + 3));
  Trail trail = sealed_trail(parts[1], std::span(parts).subspan(2));
  const BlockRef top = block_of(trail.blocks.front());
  const Idata idata{top.address, top.size, 1, kShare};

  trail.slots = parts[0];
  trail.slots.resize(trail.blocks.size());
  const bool dangles = accepted(trail.follow(kSite, kInode, idata));
  trail.end = Trail::End::kMalformed;
  trail.slots.pop_back();
  const Result<BlockRef> malformed = trail.follow(kSite, kInode, idata);
  if (!accepted(malformed)) return dangles;
  INVARIANT(!dangles && *malformed == block_of(trail.blocks.back()));
  return true;
}

std::string sample_node(unsigned level) {
  Node node;
  for (const size_t slot : {0, 70}) node.slot(slot).pointer = {filled_with<Address>(1), {}, 100};
  return node.encode({level, 0});
}

std::string sample_inode(uint32_t type, const std::string& root, const std::string& acl = "") {
  stored::Inode inode;
  inode.set_mode(type | 0644);
  inode.set_links(2);
  inode.set_parent(raw(kInode));
  inode.set_size(5);
  inode.set_record_bytes(kChunkBytes);
  inode.mutable_modified()->set_nanoseconds(1);
  root.empty() ? inode.set_inline_bytes("bytes") : inode.set_root(root);
  if (!acl.empty()) {
    stored::Xattr& xattr = *inode.add_xattrs();
    xattr.set_name(std::string(fs::kAccessAcl));
    xattr.set_value(acl);
  }
  return inode.SerializeAsString();
}

}  // namespace

Target inodes_target() {
  // As setfacl writes u::rw,u:1000:r,g::r,m::r,o::-.
  const std::string acl = testing::unhex(
      "0200000001000600ffffffff02000400e803000004000400ffffffff10000400ffffffff20000000ffffffff");
  const std::string file = sample_inode(S_IFREG, sample_node(0));
  return {
      {check_inode, {file, sample_inode(S_IFDIR, sample_node(2), acl), sample_inode(S_IFLNK, "")}},
      {check_node, {sample_node(0), sample_node(3)}},
      {check_acl, {acl}},
      {check_trail_layout, {Trail{Trail::End::kDangling, {}, {"inode", "node"}, "ab"}.encode()}},
      {check_trail,
       {joined({"", file, sample_node(2), sample_node(1), sample_node(0)}),
        joined({"", file, sample_node(1), sample_node(1)})}},
  };
}

}  // namespace safius::fuzz
