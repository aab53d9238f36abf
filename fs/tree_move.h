#pragma once

#include <cstdint>
#include <functional>

#include "fs/names.h"

// The walks that make a share of a tree that is in use. Each keeps a bounded part of the tree in
// memory, holds pins for one entry at a time, and leaves the shares within the tree alone.
namespace safius::fs {

// kCrossDevice if a file of `source` under the directory `top` also has a name elsewhere. Once it
// suspects one, moves of directories in `source` wait until it returns.
Status check_links_stay_inside(const Names& names, InodeNumber top, FilegroupId source);

// Moves all that is left of `share.source` under the share's top, a directory that has moved
// already, and commits. `on_moved` hears of each inode. After a failure it can be called again.
Status move_tree(const Names& names, const Filegroup& share, const std::function<void()>& on_moved);

}  // namespace safius::fs
