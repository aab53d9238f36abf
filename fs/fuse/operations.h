#pragma once

#include <fuse_lowlevel.h>

// Each fills in its share of the table. The session's user data must be a MountContext.
//
// A handler lets go of its pins before it replies, so that the next request does not wait for them.
namespace safius::fs {

void add_name_operations(fuse_lowlevel_ops& operations);
void add_listing_operations(fuse_lowlevel_ops& operations);
void add_attribute_operations(fuse_lowlevel_ops& operations);
void add_file_operations(fuse_lowlevel_ops& operations);
void add_lock_operations(fuse_lowlevel_ops& operations);

}  // namespace safius::fs
