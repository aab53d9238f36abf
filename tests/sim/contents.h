#pragma once

#include <string>

#include "nbd_volmgr/volume_manager.h"
#include "tests/sim/model.h"

// The bytes and names that a version stands for.
namespace safius::sim {

// Edits stay within a few windows, which lie so that trees have up to three levels.
Edit draw_edit();
std::string bytes_written_by(const Version& version);

std::string slot_name(size_t slot);

VersionId version_of(const Inode& inode);
// Makes the inode's attributes and names those of `version`.
void stamp(Inode& inode, Update& update, const Version& version);

// Reads, and ends the run unless the bytes and names are the version's. An error is no wrong
// answer.
Status check_part(const Inode& inode, const Version& version);
Status check_whole(const Inode& inode, const Version& version);

}  // namespace safius::sim
