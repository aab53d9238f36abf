#include "lhashd/proof/public_keys.h"

#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"

namespace safius::testing {
namespace {

TEST(PublicKeys, GiveNoUserTheNameOfTheStorageServer) {
  const auto key = filled_with<PublicKey>(1);
  PublicKeys keys{{filled_with<SiteId>(1), key, key}, {{UserId{2}, {"bob", {key}}}}};
  EXPECT_TRUE(PublicKeys::parse(keys.to_text()));
  keys.users[UserId{2}].name = kStoragedName;
  EXPECT_TRUE(fails_with(PublicKeys::parse(keys.to_text()), Errc::kInvalid, "line 5"));
}

}  // namespace
}  // namespace safius::testing
