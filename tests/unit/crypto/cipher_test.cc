#include "common/crypto/cipher.h"

#include "common/crypto/backends.h"
#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"

namespace safius::testing {
namespace {

const auto kKey = filled_with<SymmetricKey>(2);
const ByteView kContext = bytes_of("context");

std::string encrypted(const SymmetricKey& key, uint64_t offset, std::string bytes) {
  apply_keystream(key, offset, bytes_of(bytes), mutable_bytes_of(bytes));
  return bytes;
}

// AES-256 of the blocks 0, 1 and 2 under the zero key. The last two are the tag of test case 13 and
// the ciphertext of test case 14 in the GCM specification, and the first is their H.
TEST(Keystream, MatchesPublishedAesValues) {
  EXPECT_EQ(encrypted({}, 0, std::string(48, '\0')),
            unhex("dc95c078a2408989ad48a21492842087530f8afbc74536b9a963b4f1c4cb738b"
                  "cea7403d4d606b6e074ec5d3baf39d18"));
}

TEST(Keystream, MatchesOpenSsl) {
  EXPECT_EQ(encrypted(kKey, 0, std::string(48, '\0')),
            unhex("f435a111a3e4a1944919f912c5a241de6b755f43d98bae0a0fa2470bc7c7b97f"
                  "5a723acee52c5ea02b92a3a360c09595"));
}

TEST(Keystream, APartMatchesTheWhole) {
  const std::string plain = noise(1 << 20, 1);
  const std::string whole = encrypted(kKey, 0, plain);
  for (const size_t offset : {16, 4080, 4096, 65536, (1 << 20) - 16}) {
    EXPECT_EQ(encrypted(kKey, offset, plain.substr(offset, 5000)), whole.substr(offset, 5000));
  }
  EXPECT_TRUE(encrypted(kKey, 0, whole) == plain);
}

TEST(Keystream, BackEndsAgreeInPlaceAndApart) {
  std::vector<size_t> sizes = {4095, 4096, 16384, 65537, 131072, 1 << 20};
  for (size_t size = 0; size < 600; ++size) sizes.push_back(size);
  for (const size_t size : sizes) {
    const uint64_t offset = 16 * (size % 300);
    const std::string padded = noise(size + 1, 2);
    const ByteView plain = bytes_of(padded).subspan(1);  // misaligned
    std::string expected(size, '\0');
    backends::portable_keystream(kKey, offset, plain, mutable_bytes_of(expected));

    std::string in_place(chars_of(plain));
    backends::portable_keystream(kKey, offset, bytes_of(in_place), mutable_bytes_of(in_place));
    ASSERT_TRUE(in_place == expected) << size;
    ASSERT_TRUE(encrypted(kKey, offset, std::string(chars_of(plain))) == expected) << size;

    std::string apart(size + 1, '!');
    const bool done =
        backends::vector_keystream(kKey, offset, plain, mutable_bytes_of(apart).first(size));
    ASSERT_EQ(done, backends::has_vector_backend());
    ASSERT_TRUE(apart == (done ? expected : std::string(size, '!')) + "!") << size;
  }
}

TEST(Keystream, CarriesPast32BitsOfCounter) {
  const uint64_t wrap = uint64_t{16} << 32;
  const std::string zeros(64, '\0');
  const std::string across = encrypted(kKey, wrap - 64, zeros + zeros);
  EXPECT_EQ(across.substr(64), encrypted(kKey, wrap, zeros));
  EXPECT_NE(across.substr(64), encrypted(kKey, 0, zeros));
}

// RFC 5869 has no vector with a 32-byte secret.
TEST(DeriveKey, MatchesOpenSsl) {
  EXPECT_EQ(derive_key(kKey, bytes_of("salt"), kContext).hex(),
            "1a1af15d66fd793fc6ddea640a705f0e3b0079196662a17c0502d28ccedaf855");
  EXPECT_EQ(derive_key(kKey, {}, {}).hex(),
            "6bd0315c2fdaa64bf912516e69a560600d001ce64f40434499a9857a671d9044");
}

TEST(Box, MatchesOpenSsl) {
  ConstantRandom random(3);
  EXPECT_EQ(seal_box(kKey, kContext, bytes_of("plaintext"), random),
            std::string(32, 3) + unhex("795e7a4450b665ea846bd4c01cdaeb062254230f2491550d0b"));
}

TEST(Box, OpensWhatWasSealedAndNeverRepeats) {
  for (const size_t size : {0, 1, 15, 16, 200, 4097, 1 << 20}) {
    const std::string plain = noise(size, 3);
    const std::string box = seal_box(kKey, kContext, bytes_of(plain), system_random());
    EXPECT_EQ(box.size(), size + kBoxOverheadBytes);
    EXPECT_TRUE(must(open_box(kKey, kContext, bytes_of(box))) == plain);
    EXPECT_TRUE(box != seal_box(kKey, kContext, bytes_of(plain), system_random()));
  }
}

TEST(Box, RefusesEveryChange) {
  const std::string box = seal_box(kKey, kContext, bytes_of("plaintext"), system_random());
  for (size_t i = 0; i < box.size(); ++i) {
    std::string flipped = box;
    flipped[i] ^= 1;
    EXPECT_TRUE(fails_with(open_box(kKey, kContext, bytes_of(flipped)), Errc::kCorrupt));
    EXPECT_TRUE(fails_with(open_box(kKey, kContext, bytes_of(box).first(i)), Errc::kCorrupt));
  }
  EXPECT_TRUE(fails_with(open_box(kKey, kContext, bytes_of(box + "x")), Errc::kCorrupt));
  EXPECT_TRUE(fails_with(open_box({}, kContext, bytes_of(box)), Errc::kCorrupt));
  EXPECT_TRUE(fails_with(open_box(kKey, bytes_of("other"), bytes_of(box)), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::testing
