#include "lhashd/notary/court.h"

#include <set>

#include "lhashd/roster.h"

namespace safius::lhashd {

ServerKeys server_keys(const Core& core) {
  return {core.config.site, core.config.storaged_key, core.self.identity.public_key()};
}

Status scan_signers(
    Journal& journal, const PublicKey& after,
    const std::function<bool(const PublicKey&, UserId, const std::string& name)>& visit) {
  return journal.scan(key_of(Table::kKeys), key_of(Table::kKeys, after),
                      [&](std::string_view key, std::string_view value) -> Result<bool> {
                        ASSIGN(const auto row, decode_row<KeyRow>(key, value));
                        const auto signer = last_part_of<PublicKey>(key);
                        const bool signs = row.role == Role::kOwn || row.role == Role::kDelegate;
                        if (!signs || signer == after) return true;
                        ASSIGN(const UserRow user, read_user(journal, row.user));
                        return visit(signer, row.user, user.name);
                      });
}

Result<std::vector<UserId>> writers_ever(Core& core, FilegroupId filegroup) {
  const std::string prefix = fact_key(Fact::kAccess, filegroup);
  std::set<UserId> writers;
  const ServerKeys keys = server_keys(core);
  const std::string table = key_of(Table::kRuleChanges);
  TRY(core.journal.scan(table, table, [&](std::string_view, std::string_view row) -> Result<bool> {
    if (row.find(prefix) == std::string_view::npos) return true;
    ASSIGN(const Signed statement, Signed::parse(row));
    ASSIGN(const RuleChange change, RuleChange::verify(keys.site, keys.lhashd, statement));
    for (const RuleEdit& edit : change.edits) {
      if (edit.key.starts_with(prefix) && fact_value<Access>(edit.value) >= Access::kWrite) {
        writers.insert(last_part_of<UserId>(edit.key));
      }
    }
    return true;
  }));
  return std::vector(writers.begin(), writers.end());
}

Result<PublicKeys> Court::public_keys() {
  PublicKeys keys{server_keys(core_)};
  TRY(scan_signers(core_.journal, {},
                   [&](const PublicKey& key, UserId id, const std::string& name) {
                     keys.users[id].name = name;
                     keys.users[id].keys.insert(key);
                     return true;
                   }));
  return keys;
}

Result<Finding> Court::convict(Proof proof, std::string topic, FindingState state) {
  ASSIGN(const PublicKeys keys, public_keys());
  std::unique_ptr<HashedDraft> sealed;
  std::map<RowName, MerkleWitness> rows;
  const auto witness = [&](const RowName& name) -> Result<std::string> {
    if (!sealed) {
      ASSIGN(sealed, ledger_.hash(ledger_.draft()));
    }
    ASSIGN(rows[name], sealed->witness(name));
    return rows[name].check(MerkleHasher(keys.servers.site), root_of(sealed->roots(), name.tree),
                            name.path);
  };
  ASSIGN(Verdict verdict, examine_proof(keys, proof, witness));
  proof.history.rows = std::move(rows);
  const std::string bytes = proof.encode(keys.servers.site);
  if (bytes.size() > kMaxProofBytes) {
    return fail(Errc::kLimit, "the proof is too long to keep: {}", verdict.explanation);
  }
  return findings_.record({.state = state,
                           .kind = std::string(name_of(verdict.offence)),
                           .topic = std::move(topic),
                           .guilty = std::move(verdict.guilty),
                           .explanation = std::move(verdict.explanation),
                           .block = verdict.block},
                          bytes);
}

Result<Finding> Court::note_silence(const Error& error, const BlockRef& block) {
  const bool has_block = block.address != Address{};
  return findings_.record(
      {.kind = std::string(kUnresponsive),
       .topic = has_block ? block.address.str() : "",
       .explanation = fmt::format(
           "The storage server gave no signed answer{}: {}. This is lhashd's record, and no proof.",
           has_block ? " about block " + block.address.hex() : "", error.message),
       .block = block});
}

Failure stopped_by(const Result<Finding>& finding) {
  if (!finding) return Failure(finding.error());
  const bool went_back =
      finding->kind == name_of(Offence::kRollback) || finding->kind == name_of(Offence::kFork);
  return fail(went_back ? Errc::kRolledBack : Errc::kCorrupt,
              "finding {}: {} Put the current store back, or carry on with `safius-admin "
              "accept-loss`; `safius-admin dispute list --proofs DIR` saves the proof",
              finding->number, finding->explanation);
}

}  // namespace safius::lhashd
