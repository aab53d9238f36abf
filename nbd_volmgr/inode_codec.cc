#include "nbd_volmgr/inode_codec.h"

#include <utility>

#include "common/crypto/cipher.h"
#include "common/wire/message.h"
#include "nbd_volmgr/inode.pb.h"
#include "nbd_volmgr/stored_inode.h"

namespace safius {
namespace {

void put_time(const WallTime& time, stored::Time& out) {
  out.set_seconds(time.seconds);
  out.set_nanoseconds(time.nanoseconds);
}

WallTime get_time(const stored::Time& time) { return {time.seconds(), time.nanoseconds()}; }

void put_attributes(const Attributes& attributes, stored::Inode& out) {
  out.set_mode(attributes.mode);
  out.set_uid(attributes.uid);
  out.set_gid(attributes.gid);
  out.set_links(attributes.links);
  out.set_device(attributes.device);
  put_time(attributes.accessed, *out.mutable_accessed());
  put_time(attributes.modified, *out.mutable_modified());
  put_time(attributes.changed, *out.mutable_changed());
  out.set_parent(raw(attributes.parent));
  if (attributes.name_key != SipKey{}) out.set_name_key(attributes.name_key.str());
}

Attributes get_attributes(const stored::Inode& in) {
  return {.mode = in.mode(),
          .uid = in.uid(),
          .gid = in.gid(),
          .links = in.links(),
          .device = in.device(),
          .accessed = get_time(in.accessed()),
          .modified = get_time(in.modified()),
          .changed = get_time(in.changed()),
          .parent = InodeNumber{in.parent()},
          .name_key = SipKey::parse(in.name_key()).value_or(SipKey{})};
}

Result<Xattrs> get_xattrs(const stored::Inode& in) {
  Xattrs xattrs;
  size_t bytes = 0;
  for (const stored::Xattr& xattr : in.xattrs()) {
    bytes += xattr_cost(xattr.name(), xattr.value());
    if (bytes > kMaxXattrBytes || !xattrs.emplace(xattr.name(), xattr.value()).second) {
      return fail(Errc::kCorrupt, "its extended attributes are too large or repeat a name");
    }
  }
  return xattrs;
}

uint32_t epoch_of(ByteView block) {
  ByteReader reader(block);
  reader.get<uint16_t>();
  return reader.get<uint32_t>();
}

}  // namespace

Result<InodeBlock> InodeBlock::split(ByteView block) {
  ByteReader reader(block);
  if (const auto version = reader.get<uint16_t>(); version != kFormatVersion) {
    return fail(Errc::kCorrupt, "it has format {}, and this version reads {}", version,
                kFormatVersion);
  }
  const auto epoch = reader.get<uint32_t>();
  return InodeBlock{epoch, reader.take(reader.remaining())};
}

std::string inode_box_context(const SiteId& site, const Owner& owner, uint32_t epoch) {
  return start_layout(Kind::kInode, site).put(owner.inode).put(owner.filegroup).put(epoch).take();
}

Result<StoredInode> StoredInode::parse(const std::string& plaintext) {
  stored::Inode in;
  if (!parse_message(plaintext, in)) return fail(Errc::kCorrupt, "it is not an inode");
  if (in.required_features() != 0) {
    return fail(Errc::kUnsupported, "it needs features {:#x}, which this version lacks",
                in.required_features());
  }
  ASSIGN(Xattrs xattrs, get_xattrs(in));
  return StoredInode{{in.size(), in.allocated_bytes(), in.stamp(), in.record_bytes(),
                      std::move(*in.mutable_root()), std::move(*in.mutable_inline_bytes())},
                     get_attributes(in),
                     std::move(xattrs),
                     in.is_orphan()};
}

Result<std::shared_ptr<Inode>> InodeCodec::load(InodeNumber number, const Idata& idata) {
  ASSIGN(const CachedBlock block, reader_.get(idata.address, idata.size));
  ASSIGN(const auto keys, keyring_.keys_of(idata.filegroup, epoch_of(block.bytes)));
  auto inode = decode(number, idata, block.bytes, *keys);
  if (inode) return inode;
  return fail(Errc::kCorrupt, "block {} is malformed: {}", idata.address.hex(),
              inode.error().message);
}

Result<std::shared_ptr<Inode>> InodeCodec::decode(InodeNumber number, const Idata& idata,
                                                  ByteView block, const FilegroupKeys& keys) {
  ASSIGN(const InodeBlock parts, InodeBlock::split(block));
  const uint32_t epoch = parts.epoch;
  if (epoch == 0 || epoch > keys.size() || !keys[epoch - 1])
    return fail(Errc::kCorrupt, "it names key epoch {}", epoch);
  const Owner owner{number, idata.filegroup};
  ASSIGN(const std::string plaintext,
         open_box(*keys[epoch - 1], bytes_of(inode_box_context(site_, owner, epoch)), parts.box));
  ASSIGN(StoredInode in, StoredInode::parse(plaintext));
  ASSIGN(auto content, Content::open(reader_, owner, std::move(in.content)));
  auto inode = std::make_shared<Inode>(number, idata, std::move(content));
  inode->attributes_ = in.attributes;
  inode->is_orphan_ = in.is_orphan;
  inode->xattrs_ = std::move(in.xattrs);
  return inode;
}

Result<std::shared_ptr<Inode>> InodeCodec::make_empty(InodeNumber number, const Idata& idata,
                                                      uint32_t record_bytes, uint64_t size) {
  TRY(keyring_.keys_of(idata.filegroup));
  ASSIGN(auto content, Content::open(reader_, {number, idata.filegroup},
                                     {.size = size, .record_bytes = record_bytes}));
  return std::make_shared<Inode>(number, idata, std::move(content));
}

std::string InodeCodec::seal(const Inode& inode) {
  ContentState content = inode.content_->sealed_state();
  stored::Inode out;
  out.set_is_orphan(inode.is_orphan_);
  out.set_size(content.size);
  out.set_allocated_bytes(content.allocated_bytes);
  out.set_stamp(content.stamp);
  out.set_record_bytes(content.record_bytes);
  out.set_root(std::move(content.root));
  out.set_inline_bytes(std::move(content.inline_bytes));
  put_attributes(inode.attributes_, out);
  for (const auto& [name, value] : inode.xattrs_) {
    stored::Xattr& xattr = *out.add_xattrs();
    xattr.set_name(name);
    xattr.set_value(value);
  }

  const auto keys = keyring_.cached_keys_of(inode.filegroup());
  INVARIANT(keys != nullptr);
  const auto epoch = static_cast<uint32_t>(keys->size());
  const std::string context = inode_box_context(site_, {inode.number(), inode.filegroup()}, epoch);
  const std::string box =
      seal_box(*keys->back(), bytes_of(context), bytes_of(out.SerializeAsString()), random_);
  return ByteWriter(box.size() + 6).put(kFormatVersion).put(epoch).append(box).take();
}

}  // namespace safius
