#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/codec.h"
#include "common/crypto/identity.h"
#include "common/ids.h"
#include "common/result.h"

// Whatever is signed, or hashed by two parties, has one byte layout, which starts with a preamble.
namespace safius {

inline constexpr uint16_t kFormatVersion = 1;

// Four ASCII letters.
enum class Kind : uint32_t {
  kRequest = 0x53524551,        // SREQ
  kGrant = 0x53475254,          // SGRT
  kCommit = 0x53434d54,         // SCMT
  kRuleChange = 0x5352554c,     // SRUL
  kOrder = 0x534f5244,          // SORD
  kSeal = 0x5353454c,           // SSEL
  kRestart = 0x53525354,        // SRST
  kTestimony = 0x53545354,      // STST
  kClaim = 0x53434c4d,          // SCLM
  kWriters = 0x53575254,        // SWRT
  kStanding = 0x53535444,       // SSTD, lhashd's word on where an inode stood
  kProof = 0x53505246,          // SPRF
  kCheckpoint = 0x53434b50,     // SCKP, the context of the box with a checkpoint's root
  kHandshake = 0x53485348,      // SHSH
  kBlock = 0x53424c4b,          // SBLK, hashed into an address
  kInode = 0x53494e4f,          // SINO, the context of an inode's box
  kKeyWrap = 0x534b5752,        // SKWR, the context of a wrapped filegroup key
  kKeyCommitment = 0x534b434d,  // SKCM
  kKeyEpoch = 0x534b4550,       // SKEP, the context of an earlier epoch's key
  kKeyClaim = 0x534b434c,       // SKCL
  kDelegation = 0x53444c47,     // SDLG
  kDelegateSeed = 0x53445344,   // SDSD, the context of a delegate's wrapped seed
  kLogin = 0x534c474e,          // SLGN, hashed with a login token
  kMerkle = 0x534d524b,         // SMRK
  kPack = 0x5350414b,           // SPAK
  kLocalLog = 0x534c4f47,       // SLOG
};

// lhashd stores its checkpoints as this user, in this filegroup.
inline constexpr UserId kLhashdUser{0xffffffff};
inline constexpr FilegroupId kCheckpointFilegroup{0xffffffff};

inline constexpr size_t kPreambleBytes = 22;  // kind, version, site

inline ByteWriter start_layout(Kind kind, const SiteId& site, size_t expected_bytes = 128) {
  ByteWriter writer(kPreambleBytes + expected_bytes);
  writer.put(kind).put(kFormatVersion).put(site);
  return writer;
}

// kInvalid for another kind, kUnsupported for another version, kDenied for another site.
Status read_preamble(ByteReader& reader, Kind kind, const SiteId& site);

// A statement's bytes followed by its signature. The digest identifies a statement; the signature
// never does.
class Signed {
 public:
  static Signed sign(std::string body, const Identity& signer);
  // Splits and hashes `bytes`. It does not verify them.
  static Result<Signed> parse(std::string_view bytes);

  bool is_signed_by(const PublicKey& key) const;
  // is_signed_by(), or kDenied. `what` ("request") goes into the error.
  Status check_signature(const PublicKey& key, std::string_view what) const;
  std::string_view bytes() const { return bytes_; }
  std::string_view body() const { return bytes().substr(0, bytes_.size() - Signature::kSize); }
  const Digest& digest() const { return digest_; }  // SHA-256 of the body

 private:
  Signed() = default;

  std::string bytes_;
  Digest digest_;
};

}  // namespace safius
