#include "common/crypto/identity.h"

#include <sys/stat.h>

#include "common/crypto/curve25519.h"
#include "common/crypto/key_file.h"
#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {
namespace {

const auto kSeed = filled_with<SymmetricKey>(4);
const auto kSecret = filled_with<SymmetricKey>(2);
const ByteView kWrapContext = bytes_of("context");

constexpr std::array kSmallOrderPoints = {
    "0100000000000000000000000000000000000000000000000000000000000000",
    "0000000000000000000000000000000000000000000000000000000000000000",
    "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    // The first two again, with the field's prime added.
    "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
};

TEST(Ed25519, MatchesRfc8032) {
  const auto secret = fixed_from_hex<SymmetricKey>(
      "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb");
  const PublicKey key = curve25519::public_key_of(secret);
  EXPECT_EQ(key.hex(), "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c");
  const Signature signature = curve25519::sign(secret, key, bytes_of("\x72"));
  EXPECT_EQ(signature.hex(),
            "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da"
            "085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00");
  EXPECT_TRUE(verify_signature(key, bytes_of("\x72"), signature));
}

TEST(Ed25519, RefusesAnotherMessageKeyOrSignature) {
  const Identity signer(kSeed);
  const Signature signature = signer.sign(kWrapContext);
  EXPECT_FALSE(verify_signature(signer.public_key(), bytes_of("other"), signature));
  EXPECT_FALSE(verify_signature(Identity(kSecret).public_key(), kWrapContext, signature));
  for (size_t bit = 0; bit < 8 * Signature::kSize; ++bit) {
    Signature flipped = signature;
    flipped.bytes[bit / 8] ^= static_cast<uint8_t>(1 << bit % 8);
    EXPECT_FALSE(verify_signature(signer.public_key(), kWrapContext, flipped)) << bit;
  }
}

TEST(Ed25519, RefusesTheGroupOrderAddedToS) {
  const std::string order =
      unhex("edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010");
  const Identity signer(kSeed);
  Signature signature = signer.sign(kWrapContext);
  unsigned carry = 0;
  for (size_t i = 0; i < order.size(); ++i) {
    carry = signature.bytes[32 + i] + bytes_of(order)[i] + (carry >> 8);
    signature.bytes[32 + i] = static_cast<uint8_t>(carry);
  }
  EXPECT_FALSE(verify_signature(signer.public_key(), kWrapContext, signature));
}

// With R the base point and S = 1, the equation holds for one message in eight at least.
TEST(Ed25519, RefusesKeysOfSmallOrder) {
  Signature forged;
  std::fill_n(forged.bytes.begin(), 32, 0x66);
  forged.bytes[0] = 0x58;
  forged.bytes[32] = 1;
  for (const char* point : kSmallOrderPoints) {
    auto key = fixed_from_hex<PublicKey>(point);
    for (int message = 0; message < 200; ++message) {
      key.bytes[31] ^= 0x80;
      EXPECT_FALSE(verify_signature(key, bytes_of(std::to_string(message)), forged)) << point;
    }
  }
}

TEST(X25519, MatchesRfc7748) {
  const auto secret = fixed_from_hex<SymmetricKey>(
      "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a");
  const auto other = fixed_from_hex<WrappingKey>(
      "de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f");
  EXPECT_EQ(curve25519::wrapping_key_of(secret).hex(),
            "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a");
  EXPECT_EQ(curve25519::agree(secret, other).value().hex(),
            "4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742");
}

TEST(Identity, MatchesTheDocumentedExample) {
  const Identity identity(kSeed);
  EXPECT_EQ(identity.public_key().hex(),
            "7f141e313ca6906b825ecc84c7771bcee7482bf578a4ffe63b2b99c3a66510cd");
  EXPECT_EQ(identity.wrapping_key().hex(),
            "142270da8fcc5ea49c3bafd9b456cab1d744740f63696f407e560ff937234363");
  const auto secret = SymmetricKey::parse(chars_of(identity.signing_secret()));
  EXPECT_EQ(curve25519::public_key_of(secret.value()), identity.public_key());
}

TEST(KeyWrap, MatchesOpenSsl) {
  ConstantRandom random(3);
  EXPECT_EQ(must(wrap_key(Identity(kSeed).wrapping_key(), kWrapContext, kSecret, random)),
            unhex("5dfedd3b6bd47f6fa28ee15d969d5bb0ea53774d488bdaf9df1c6e0124b3ef22") +
                std::string(32, 3) +
                unhex("ed66b2fd13ef48cb843ded7a35021fa409f0e68307a86ff71174c2085118f1d5"
                      "494ab82ef5c9d0c9124429c145678cd6"));
}

TEST(KeyWrap, OpensOnlyForItsRecipientAndContext) {
  const Identity recipient(kSeed);
  const std::string wrapped =
      must(wrap_key(recipient.wrapping_key(), kWrapContext, kSecret, system_random()));
  EXPECT_EQ(must(recipient.unwrap_key(kWrapContext, bytes_of(wrapped))), kSecret);
  EXPECT_TRUE(
      fails_with(Identity(kSecret).unwrap_key(kWrapContext, bytes_of(wrapped)), Errc::kDenied));
  EXPECT_TRUE(fails_with(recipient.unwrap_key({}, bytes_of(wrapped)), Errc::kDenied));
  for (size_t i = 0; i < wrapped.size(); ++i) {
    std::string flipped = wrapped;
    flipped[i] ^= '\x80';
    EXPECT_TRUE(fails_with(recipient.unwrap_key(kWrapContext, bytes_of(flipped)), Errc::kDenied));
    EXPECT_TRUE(
        fails_with(recipient.unwrap_key(kWrapContext, bytes_of(wrapped).first(i)), Errc::kDenied));
  }
}

TEST(KeyWrap, RefusesARecipientOfSmallOrder) {
  for (const char* point : {kSmallOrderPoints[0], kSmallOrderPoints[1], kSmallOrderPoints[2],
                            "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"}) {
    EXPECT_TRUE(fails_with(
        wrap_key(fixed_from_hex<WrappingKey>(point), kWrapContext, kSecret, system_random()),
        Errc::kInvalid));
  }
}

Result<SymmetricKey> parse_key_file(std::string_view contents) {
  PassphraseSource none;
  ASSIGN(const KeyFile file, KeyFile::parse(contents, none, "user.key"));
  return file.seeds.front();
}

TEST(KeyFile, IsPrivateAndNeverOverwritten) {
  const TempDir directory;
  const std::string path = directory / "user.key";
  EXPECT_TRUE(fails_with(Identity::load(system_disk(), path), Errc::kNotFound, "user.key"));
  must(Identity(kSeed).save(system_disk(), path));
  EXPECT_TRUE(fails_with(Identity(kSecret).save(system_disk(), path), Errc::kExists));
  EXPECT_EQ(must(Identity::load(system_disk(), path)).public_key(), Identity(kSeed).public_key());
  EXPECT_EQ(must(read_file(system_disk(), path, 1000)),
            "safius-private-key 1\nseed " + kSeed.hex() + "\nchecksum 64ab187f\n");
  struct stat status = {};
  ASSERT_EQ(stat(path.c_str(), &status), 0);
  EXPECT_EQ(status.st_mode & 077, 0U);
}

TEST(KeyFile, SurvivesEditorsAndMail) {
  EXPECT_EQ(must(parse_key_file("\ufeff# my key\r\n\r\n  safius-private-key\t1 \r\nseed\r\n" +
                                kSeed.hex() + "\r\nchecksum  64AB187F")),
            kSeed);
}

TEST(KeyFile, NamesDamageWithoutShowingTheSeed) {
  const std::string good = KeyFile(kSeed).format(system_random());
  const size_t version_at = good.find('1');
  for (size_t i = 0; i + 1 < good.size(); ++i) {
    std::string changed = good;
    changed[i] ^= 2;
    const auto parsed = parse_key_file(changed);
    ASSERT_TRUE(fails_with(parsed, i == version_at ? Errc::kUnsupported : Errc::kCorrupt)) << i;
    EXPECT_EQ(parsed.error().message.find("0404"), std::string::npos);
    EXPECT_TRUE(fails_with(parse_key_file(good.substr(0, i)), Errc::kCorrupt, "damaged")) << i;
  }
  EXPECT_TRUE(fails_with(parse_key_file(good + good), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::testing
