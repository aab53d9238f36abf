// Draws up the proof that a writer made a bad tree, from a key holder's trail.
#include "common/crypto/hash.h"
#include "common/limits.h"
#include "lhashd/commit_payload.h"
#include "lhashd/notary/court_calls.h"
#include "lhashd/notary/notary.h"
#include "lhashd/proof/bad_tree.h"
#include "lhashd/repair/repair_calls.h"
#include "lhashd/repair/repair_rows.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMostTreeVerdictsAskedByUser = 256;
// Past either, a proof lists the writers instead.
constexpr size_t kMostCommitsInProof = 1 << 15;
constexpr size_t kMostCommitBytesInProof = 64 * kMiB;

// Visits the signed statements of a table whose bytes have the inode's number anywhere.
Status scan_mentions(Journal& journal, Table table, InodeNumber inode,
                     const std::function<Result<bool>(Signed)>& visit) {
  const std::string number = ByteWriter().put(inode).take();
  return journal.scan(key_of(table), key_of(table),
                      [&](std::string_view, std::string_view row) -> Result<bool> {
                        if (row.find(number) == std::string_view::npos) return true;
                        ASSIGN(Signed statement, Signed::parse(row));
                        return visit(std::move(statement));
                      });
}

// The caller holds Notary::mutex, so no evidence is dropped meanwhile.
class TreeCase {
 public:
  TreeCase(const RoutedCall& call, InodeNumber inode)
      : call_(call), core_(call.core), notary_(*call.core.notary), standing_{inode} {}

  Result<Finding> hear(std::string_view address) {
    ASSIGN(standing_.idata, read_idata(address));
    TRY(check_answerable());
    ASSIGN(trail_, Trail::decode(chars_of(call_.frame.payload.view())));
    ASSIGN(const BlockRef block,
           trail_.follow(core_.config.site, standing_.inode, standing_.idata));
    standing_.trail = sha256({call_.frame.payload.view()});
    topic_ = ByteWriter().put(call_.caller.user).put(standing_.inode).put(block.address).take();
    TRY(check_room());

    ASSIGN(const Chain::Answer answer, notary_.chain.challenge());
    standing_.position = answer.testimony.head;
    ASSIGN(const Idata after, read_idata(address));
    if (after != standing_.idata) return changed();
    if (trail_.end == Trail::End::kDangling) {
      ASSIGN(history_, notary_.chain.history(standing_.position.sequence));
    }

    ASSIGN(const std::vector<Signed> commits, held_commits());
    if (!commits.empty()) {
      Result<Finding> finding = convict_with_commits(commits);
      if (finding || finding.error().code != Errc::kInvalid) return finding;
    }
    return convict_with_writers();
  }

 private:
  Failure changed() const {
    return fail(Errc::kStale, "inode {} has changed meanwhile; try again", raw(standing_.inode));
  }

  Result<Idata> read_idata(std::string_view address) const {
    ASSIGN(const auto row,
           find_row<InodeRow>(core_.journal, key_of(Table::kInodes, standing_.inode)));
    if (row && core_.rules.access(row->idata.filegroup, call_.caller.user) == Access::kNone) {
      return not_a_reader(row->idata.filegroup);
    }
    if (!row || row->idata.address.str() != address) return changed();
    return row->idata;
  }

  Status check_answerable() const {
    ASSIGN(const auto excused, find_row<NumberRow>(core_.journal, excused_mounts_key()));
    if (!excused || raw(creator_of(standing_.inode)) > excused->value) return {};
    return fail(Errc::kNotPermitted,
                "inode {} was made by a fileserver from before the latest `recover` or "
                "`accept-loss`, which may have caused this, so no writer is blamed",
                raw(standing_.inode));
  }

  Status check_room() const {
    ASSIGN(const size_t asked,
           notary_.findings.count_topics(name_of(Offence::kBadTree),
                                         ByteWriter().put(call_.caller.user).take()));
    if (asked < kMostTreeVerdictsAskedByUser) return {};
    return fail(Errc::kLimit, "this user has had {} trees judged; another reader must ask", asked);
  }

  // Those that the verifier needs, or none if one of them is pruned.
  Result<std::vector<Signed>> held_commits() const {
    const bool only_last = trail_.end == Trail::End::kMalformed && trail_.blocks.size() == 1;
    const Idata& idata = standing_.idata;
    std::map<uint64_t, Signed> by_incarnation;
    size_t bytes = 0;
    const auto keep = [&](Signed statement) -> Result<bool> {
      ASSIGN(const Commit commit, Commit::verify(core_.config.site, statement));
      for (const InodeChange& change : commit.changes) {
        if (change.inode != standing_.inode || change.old_incarnation >= idata.incarnation)
          continue;
        if (only_last && (!brings_new_block(change) || change.new_address != idata.address)) break;
        bytes += statement.bytes().size();
        by_incarnation.emplace(change.old_incarnation, std::move(statement));
        break;
      }
      return bytes <= kMostCommitBytesInProof && by_incarnation.size() < kMostCommitsInProof;
    };
    TRY(scan_mentions(core_.journal, Table::kSignedCommits, standing_.inode, keep));
    std::vector<Signed> commits;
    commits.reserve(by_incarnation.size());
    for (auto& [incarnation, commit] : by_incarnation) commits.push_back(std::move(commit));
    if (only_last && !commits.empty()) return std::vector{commits.back()};
    if (commits.size() != idata.incarnation) commits.clear();
    return commits;
  }

  Result<std::set<FilegroupId>> filegroups_ever() const {
    const ServerKeys keys = server_keys(core_);
    std::set<FilegroupId> shares;
    TRY(scan_mentions(core_.journal, Table::kRuleChanges, standing_.inode,
                      [&](const Signed& statement) -> Result<bool> {
                        ASSIGN(const auto change,
                               RuleChange::verify(keys.site, keys.lhashd, statement));
                        for (const InodeMove& move : change.moves) {
                          if (move.inode == standing_.inode) shares.insert(move.filegroup);
                        }
                        return true;
                      }));
    std::set<FilegroupId> all{standing_.idata.filegroup};
    for (const FilegroupId share : shares) {
      ASSIGN(const auto source, read_row<NumberRow>(core_.journal, moved_from_key(share)));
      all.insert({share, FilegroupId{static_cast<uint32_t>(source.value)}});
    }
    return all;
  }

  template <typename Statement>
  Signed sign(const Statement& statement) const {
    return Signed::sign(statement.encode(core_.config.site), core_.self.identity);
  }

  Proof start_proof(const Signed& standing) const {
    return {Offence::kBadTree, {std::string(standing.bytes()), trail_.encode()}, history_};
  }

  // lhashd cannot tell when the file is mended, so the finding is closed from the start.
  Result<Finding> convict(Proof proof) {
    return notary_.court.convict(std::move(proof), topic_, FindingState::kClosed);
  }

  Result<Finding> convict_with_commits(const std::vector<Signed>& commits) {
    InodeStanding standing = standing_;
    for (const Signed& commit : commits) standing.commits.push_back(commit.digest());
    Proof proof = start_proof(sign(standing));
    for (const Signed& commit : commits) proof.exhibits.emplace_back(commit.bytes());
    return convict(std::move(proof));
  }

  Result<Finding> convict_with_writers() {
    InodeStanding standing = standing_;
    ASSIGN(const std::set<FilegroupId> filegroups, filegroups_ever());
    standing.filegroups.assign(filegroups.begin(), filegroups.end());
    const Signed statement = sign(standing);
    Proof proof = start_proof(statement);
    for (const FilegroupId filegroup : filegroups) {
      ASSIGN(auto users, writers_ever(core_, filegroup));
      std::erase(users, kLhashdUser);  // it frees only where no inode is left
      proof.exhibits.emplace_back(
          sign(Writers{statement.digest(), filegroup, std::move(users)}).bytes());
    }
    return convict(std::move(proof));
  }

  const RoutedCall& call_;
  Core& core_;
  Notary& notary_;
  InodeStanding standing_;
  Trail trail_;
  History history_;
  std::string topic_;
};

}  // namespace

Result<court::Finding> judge_tree(const RoutedCall& call, const repair::DisputeTreeCall& dispute) {
  const std::lock_guard lock(call.core.notary->mutex);
  ASSIGN(const Finding finding,
         TreeCase(call, InodeNumber{dispute.inode()}).hear(dispute.address()));
  court::Finding reply;
  describe_finding(finding, reply);
  return reply;
}

}  // namespace safius::lhashd
