#include "fs/acl.h"

#include <gtest/gtest.h>
#include <linux/posix_acl.h>

namespace safius::fs {
namespace {

struct Rule {
  char tag;
  char permissions;
  char id = -1;
};

std::string encode(const std::vector<Rule>& rules) {
  std::string value("\2\0\0\0", 4);
  for (const Rule& rule : rules) {
    const char high = rule.id < 0 ? rule.id : '\0';
    value += {rule.tag, 0, rule.permissions, 0, rule.id, high, high, high};
  }
  return value;
}

constexpr Rule kOwner{ACL_USER_OBJ, 7};
constexpr Rule kNamedUser{ACL_USER, 6, 42};
constexpr Rule kGroup{ACL_GROUP_OBJ, 5};
constexpr Rule kMask{ACL_MASK, 4};
constexpr Rule kOther{ACL_OTHER, 1};

TEST(AclTest, AMinimalAclIsAMode) {
  const Acl acl = Acl::parse(encode({kOwner, kGroup, kOther})).value();
  EXPECT_TRUE(acl.is_minimal());
  EXPECT_EQ(acl.permissions(), 0751);
}

TEST(AclTest, TheMaskStandsForTheGroupBits) {
  Acl acl = Acl::parse(encode({kOwner, kNamedUser, kGroup, kMask, kOther})).value();
  EXPECT_FALSE(acl.is_minimal());
  EXPECT_EQ(acl.permissions(), 0741);
  acl.set_permissions(04620);
  EXPECT_EQ(acl.encode(),
            encode({{ACL_USER_OBJ, 6}, kNamedUser, kGroup, {ACL_MASK, 2}, {ACL_OTHER, 0}}));
}

TEST(AclTest, RejectsWhatTheKernelWould) {
  std::vector<Rule> oversized(512, kNamedUser);
  oversized.insert(oversized.begin(), kOwner);
  oversized.insert(oversized.end(), {kGroup, kMask, kOther});
  for (const std::string& value : {
           std::string(),
           encode({}),
           encode({kOwner, kGroup}),
           encode({kOwner, kGroup, kOther}) + "x",
           "\3" + encode({kOwner, kGroup, kOther}).substr(1),
           encode({kGroup, kOwner, kOther}),
           encode({kOwner, kOwner, kGroup, kOther}),
           encode({kOwner, kNamedUser, kGroup, kOther}),
           encode({kOwner, {ACL_USER, 6}, kGroup, kMask, kOther}),
           encode({kOwner, {3, 6, 1}, kGroup, kMask, kOther}),
           encode({kOwner, kGroup, kOther, {0x40, 1}}),
           encode({{ACL_USER_OBJ, 8}, kGroup, kOther}),
           encode(oversized),
       }) {
    EXPECT_FALSE(Acl::parse(value)) << to_hex(bytes_of(value));
  }
}

}  // namespace
}  // namespace safius::fs
