#include "nbd_volmgr/commit/log_state.h"

#include "tests/support/results.h"

namespace safius::testing {
namespace {

TEST(LogState, RefusesACountOfStoresThatWouldWrapAround) {
  const Operation store{OperationKind::kStore, {{}, 1, InodeNumber{1}, FilegroupId{1}}};
  const Request request{kAdministrator, {}, {}, 0, {store}};
  LogState state{.stores = UINT64_MAX, .settled_stores = UINT64_MAX};
  state.request = Signed::sign(request.encode({}), Identity(SymmetricKey()));
  EXPECT_TRUE(fails_with(state.apply({}, LogRecord::kGranted, ""), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::testing
