#pragma once

#include <functional>
#include <string>

#include "fs/names.h"

// The pieces that restoring a share is made of. Callers hold no pin of the live site, unless one is
// an argument.
namespace safius::fs {

// Visits a directory's entries with no pin held, so `visit` may change them.
Status for_each_entry(VolumeManager& manager, InodeNumber directory,
                      const std::function<Status(const std::string& name, Link link)>& visit);

// Makes an inode of the type and owner of `source`, which nobody else may use until it is restored.
Result<InodeNumber> make_like(const Names& live, EntryName entry, const Inode& source);
// Copies all but the contents, the link count and the change time. Returns whether anything
// differed. `is_touched` sets the change time even if nothing did.
Result<bool> restore_attributes(VolumeManager& live, const Pin& target, const Inode& source,
                                bool is_touched);

// Removes a name whatever its modes say, and has an inode that loses its last one deleted.
Status remove_name(const Names& live, EntryName entry, bool is_directory);
// Removes a name and leaves its inode alone, for an inode that is damaged or gone.
Status cut_name(VolumeManager& live, EntryName entry);

// Gives the top of a share that has no parent the name that `source`, its top in the snapshot, had.
// It makes the directories on the way that are gone. Returns false if the user may not, the name is
// taken, or the share around it is gone too.
Result<bool> attach_top(VolumeManager& snapshot, VolumeManager& live, InodeNumber source,
                        InodeNumber top);

}  // namespace safius::fs
