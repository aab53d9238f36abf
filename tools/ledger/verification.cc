#include "tools/ledger/verification.h"

#include "common/text.h"
#include "common/wire/court.pb.h"
#include "tools/ledger/accounts.h"

namespace safius::tools {

Result<PublicKeys> fetch_public_keys(LhashLine& lhashd, const Profile& profile) {
  PublicKeys keys{pinned_keys(profile)};
  court::ListKeysCall call;
  court::ListKeysReply reply;
  do {
    TRY(lhashd.call(court::LIST_KEYS, call, reply));
    for (const court::ListKeysReply::Key& listed : reply.keys()) {
      const std::optional<PublicKey> key = PublicKey::parse(listed.key());
      if (!key || !check_name("user", listed.name())) {
        return fail(Errc::kIo, "lhashd's list of keys is malformed");
      }
      PublicKeys::User& user = keys.users[UserId{listed.user()}];
      user.name = listed.name();
      user.keys.insert(*key);
      call.set_after_key(listed.key());
    }
  } while (reply.more());
  return keys;
}

Result<Verdict> verify_proof_file(Disk& disk, const std::string& keys_file,
                                  const std::string& proof_file) {
  ASSIGN(const std::string text, read_file(disk, keys_file, kMaxPublicKeysBytes));
  const Result<PublicKeys> keys = PublicKeys::parse(text);
  if (!keys) return fail(keys.error(), "the public keys in " + quote(keys_file));
  ASSIGN(const std::string proof, read_file(disk, proof_file, kMaxProofBytes));
  Result<Verdict> verdict = verify_proof(*keys, proof);
  if (!verdict) return fail(verdict.error(), quote(proof_file) + " proves nothing");
  return verdict;
}

}  // namespace safius::tools
