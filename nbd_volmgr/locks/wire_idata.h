#pragma once

#include "common/ids.h"
#include "common/wire/lhash.pb.h"

namespace safius {

// A malformed address comes out as zeros, which no block has.
inline Idata idata_from_wire(const lhash::Idata& in) {
  return {Address::parse(in.address()).value_or(Address{}), in.size(), in.incarnation(),
          FilegroupId{in.filegroup()}};
}

}  // namespace safius
