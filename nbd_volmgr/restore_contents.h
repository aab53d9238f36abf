#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "nbd_volmgr/volume_manager.h"

// Copying from a snapshot's VolumeManager to a live one. After a failure a part has been copied,
// and another call carries on.
namespace safius {

// Gives an exclusive pin on the target, which lasts until the next call. Between two calls the
// target may be let go of, so that others do not wait for the whole copy.
using PinSource = std::function<Result<const Pin*>()>;

// Gives the target the size, bytes and holes of `source`. It reads only the records that the two do
// not share, and writes only those that differ. Returns whether any did, and adds to
// `written_bytes`.
Result<bool> restore_contents(const Inode& source, VolumeManager& live, const PinSource& pin_target,
                              uint64_t& written_bytes);

// Makes the volume anew if it is gone or has another block size. Durable on success. kBusy while it
// is being served. Returns the bytes written.
Result<uint64_t> restore_volume(VolumeManager& snapshot, VolumeManager& live,
                                const std::string& name);

}  // namespace safius
