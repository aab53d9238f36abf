#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "fs/caller.h"
#include "nbd_volmgr/volume_manager.h"

// Extended attributes, ACLs among them. Changes need an exclusive pin, and are all or nothing.
namespace safius::fs {

inline constexpr std::string_view kCapabilityXattr = "security.capability";

enum class XattrRule : uint8_t { kCreateOrReplace, kCreate, kReplace };

// The value lasts as long as the pin. kNoAttribute if there is none.
Result<std::string_view> get_xattr(const Inode& inode, std::string_view name);
// Each name ends with a NUL. Those in the trusted namespace are left out unless `with_trusted`.
Result<std::string> list_xattrs(const Inode& inode, bool with_trusted);

// kNoSpace past kMaxXattrBytes, and kUnsupported for an unknown namespace.
Status set_xattr(VolumeManager& manager, const Pin& pin, const Caller& caller,
                 std::string_view name, std::string_view value, XattrRule rule);
Status remove_xattr(VolumeManager& manager, const Pin& pin, std::string_view name);

}  // namespace safius::fs
