#include "nbd_volmgr/inode.h"

#include <utility>

#include "nbd_volmgr/commit/transaction.h"
#include "nbd_volmgr/tree/content.h"

namespace safius {

Inode::Inode(InodeNumber number, const Idata& idata, std::unique_ptr<Content> content)
    : number_(number),
      filegroup_(idata.filegroup),
      content_(std::move(content)),
      committed_(idata) {}

Inode::~Inode() = default;

Transaction& Inode::change_in(Update& update) {
  update.transaction().touch(*this);
  return update.transaction();
}

void Inode::move_to(Update& update, FilegroupId filegroup) {
  Transaction& transaction = change_in(update);
  filegroup_ = filegroup;
  content_->move_to(filegroup);
  transaction.involve(filegroup);
}

size_t Inode::memory_bytes() const {
  size_t bytes = sizeof(Inode) + content_->resident_bytes();
  for (const auto& [name, value] : xattrs_) bytes += xattr_cost(name, value);
  return bytes;
}

Attributes& Inode::edit_attributes(Update& update) {
  change_in(update);
  return attributes_;
}

Xattrs& Inode::edit_xattrs(Update& update) {
  // The new value is not known yet, and may be as large as the kernel allows.
  change_in(update).charge(64 * kKiB);
  return xattrs_;
}

uint64_t Inode::size() const { return content_->size(); }
uint32_t Inode::record_bytes() const { return content_->record_bytes(); }
uint64_t Inode::allocated_bytes() const { return content_->allocated_bytes(); }
uint64_t Inode::stamp() const { return content_->stamp(); }

Result<size_t> Inode::read(uint64_t offset, MutableBytes out) const {
  return content_->read(offset, out);
}

Result<std::vector<Extent>> Inode::extents(uint64_t offset, uint64_t length, size_t most) const {
  return content_->extents(offset, length, most);
}

Result<std::vector<Digest>> Inode::fingerprints(uint64_t offset, size_t count) const {
  return content_->fingerprints(offset / record_bytes(), count);
}

Status Inode::write(Update& update, uint64_t offset, ByteView data) {
  return content_->write(change_in(update), offset, data);
}

Status Inode::prepare_record(Update& update, uint64_t offset) {
  return content_->prepare_record(change_in(update), offset / record_bytes());
}

void Inode::replace_record(Update& update, uint64_t offset, ByteView data) {
  content_->replace_record(change_in(update), offset / record_bytes(), data);
}

void Inode::make_orphan(Update& update) {
  change_in(update);
  is_orphan_ = true;
}

}  // namespace safius
