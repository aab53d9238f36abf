#pragma once

#include <string>
#include <vector>

#include "nbd_volmgr/filegroup.h"
#include "nbd_volmgr/people/lhash_line.h"

// What lhashd says of filegroups, apart from their keys.
namespace safius {

namespace lhash {
class Filegroup;
}

Filegroup filegroup_from_wire(const lhash::Filegroup& in);
Result<Filegroup> find_filegroup(LhashLine& lhashd, const std::string& name);
Result<std::vector<Filegroup>> list_filegroups(LhashLine& lhashd, FilegroupKind kind);
// For the owner. When this returns, no mount still compresses by the earlier setting.
Status set_codec(LhashLine& lhashd, FilegroupId filegroup, Codec codec);

}  // namespace safius
