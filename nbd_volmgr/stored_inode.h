#pragma once

#include <string>
#include <string_view>

#include "nbd_volmgr/tree/content.h"

// The steps from an inode block to its fields. They do no I/O, and are thread-safe.
namespace safius {

// The parts of an inode block, which must outlive them.
struct InodeBlock {
  uint32_t epoch = 0;
  ByteView box;

  // kCorrupt for another format.
  static Result<InodeBlock> split(ByteView block);
};

std::string inode_box_context(const SiteId& site, const Owner& owner, uint32_t epoch);

// What the box holds.
struct StoredInode {
  ContentState content;
  Attributes attributes;
  Xattrs xattrs;
  bool is_orphan = false;

  // kCorrupt if it is malformed, and kUnsupported if it needs a later version. It leaves the
  // content to open_tree().
  static Result<StoredInode> parse(const std::string& plaintext);
};

// kCorrupt if `state` is malformed. It takes the inline bytes.
Result<Tree> open_tree(ContentState& state);

}  // namespace safius
