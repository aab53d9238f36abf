#include "common/ledger/rules.h"

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/ledger/facts.h"
#include "common/ledger/merkle_map.h"
#include "common/limits.h"

namespace safius {
namespace {

constexpr size_t kLeastEditBytes = 8;

bool is_signer_value(ByteReader value) {
  const auto user = value.get<UserId>();
  value.get<uint64_t>();
  return value.finished() && user != UserId{};
}

bool is_access_value(ByteReader value) {
  const auto access = value.get<Access>();
  return value.finished() && access >= Access::kRead && access <= Access::kOwn;
}

bool is_well_formed(const RuleEdit& edit) {
  ByteReader key(edit.key);
  switch (key.get<Fact>()) {
    case Fact::kSigner:
      key.get<PublicKey>();
      return key.finished() && (edit.value.empty() || is_signer_value(ByteReader(edit.value)));
    case Fact::kAccess: {
      const auto filegroup = key.get<FilegroupId>();
      const auto user = key.get<UserId>();
      return key.finished() && filegroup != FilegroupId{} && user != UserId{} &&
             (edit.value.empty() || is_access_value(ByteReader(edit.value)));
    }
    case Fact::kQuota:
      return key.get<UserId>() != UserId{} && key.finished() &&
             (edit.value.empty() || edit.value.size() == sizeof(uint64_t));
    default:
      return false;
  }
}

Status check_edits(const std::vector<RuleEdit>& edits) {
  if (edits.size() > kMaxRuleEdits) {
    return fail(Errc::kInvalid, "malformed rule change: it has over {} edits", kMaxRuleEdits);
  }
  const auto bad = std::find_if_not(edits.begin(), edits.end(), is_well_formed);
  if (bad == edits.end()) return {};
  return fail(Errc::kInvalid,
              "malformed rule change: edit {} is not a signer, an access or a quota",
              bad - edits.begin());
}

MerkleMap edited(MerkleMap tree, const std::vector<RuleEdit>& edits) {
  for (const RuleEdit& edit : edits) {
    if (edit.value.empty()) {
      tree.erase(edit.key);
    } else {
      tree.set(edit.key, edit.value);
    }
  }
  return tree;
}

}  // namespace

RuleEdit RuleEdit::add_signer(const PublicKey& key, UserId user, uint64_t expires_seconds) {
  return {fact_key(Fact::kSigner, key), ByteWriter().put(user).put(expires_seconds).take()};
}

RuleEdit RuleEdit::remove_signer(const PublicKey& key) {
  return {fact_key(Fact::kSigner, key), ""};
}

RuleEdit RuleEdit::set_access(FilegroupId filegroup, UserId user, Access access) {
  return {fact_key(Fact::kAccess, filegroup, user),
          access == Access::kNone ? "" : ByteWriter().put(access).take()};
}

RuleEdit RuleEdit::set_quota(UserId user, std::optional<uint64_t> bytes) {
  return {fact_key(Fact::kQuota, user), bytes ? ByteWriter().put(*bytes).take() : ""};
}

std::string RuleChange::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kRuleChange, site);
  writer.put(incarnation).put(root).put(static_cast<uint32_t>(edits.size()));
  for (const RuleEdit& edit : edits) writer.put_sized(edit.key).put_sized(edit.value);
  writer.put(static_cast<uint32_t>(moves.size()));
  for (const InodeMove& move : moves) writer.put(move.inode).put(move.filegroup);
  return writer.take();
}

Result<RuleChange> RuleChange::verify(const SiteId& site, const PublicKey& lhashd,
                                      const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kRuleChange, site));
  RuleChange change{reader.get<uint64_t>(), reader.get<Digest>()};
  change.edits.resize(reader.get_count(kLeastEditBytes, kMaxRuleEdits));
  for (RuleEdit& edit : change.edits) {
    edit.key = reader.get_sized();
    edit.value = reader.get_sized();
  }
  change.moves.resize(
      reader.get_count(sizeof(InodeNumber) + sizeof(FilegroupId), kMaxCommitInodes));
  for (InodeMove& move : change.moves)
    move = {reader.get<InodeNumber>(), reader.get<FilegroupId>()};
  if (!reader.finished()) {
    return fail(Errc::kInvalid,
                "malformed rule change: its length is wrong, or it has over {} edits",
                kMaxRuleEdits);
  }
  if (change.incarnation == 0) return fail(Errc::kInvalid, "malformed rule change: incarnation 0");
  TRY(check_edits(change.edits));
  TRY(statement.check_signature(lhashd, "rule change"));
  return change;
}

struct Rules::Impl {
  Result<MerkleMap> tree_after(const RuleChange& change) const;

  SiteId site;
  MerkleMap tree;
  uint64_t incarnation = 0;
};

Result<MerkleMap> Rules::Impl::tree_after(const RuleChange& change) const {
  if (change.incarnation != incarnation + 1) {
    return fail(Errc::kInvalid, "rule change {} is out of turn: the next is {}", change.incarnation,
                incarnation + 1);
  }
  TRY(check_edits(change.edits));
  MerkleMap after = edited(tree, change.edits);
  if (after.root() != change.root) {
    return fail(Errc::kInvalid, "the edits of rule change {} do not give the root that it states",
                change.incarnation);
  }
  return after;
}

Rules::Rules(const SiteId& site) : impl_(std::make_unique<Impl>(Impl{site, MerkleMap(site)})) {}
Rules::~Rules() = default;

RuleChange Rules::propose(std::vector<RuleEdit> edits) {
  const Digest root = edited(impl_->tree, edits).root();
  return {impl_->incarnation + 1, root, std::move(edits)};
}

Status Rules::check(const RuleChange& change) {
  TRY(impl_->tree_after(change));
  return {};
}

Status Rules::apply(const RuleChange& change) {
  ASSIGN(impl_->tree, impl_->tree_after(change));
  impl_->incarnation = change.incarnation;
  return {};
}

void Rules::restore(uint64_t incarnation, const std::vector<RuleEdit>& entries) {
  impl_->tree = edited(MerkleMap(impl_->site), entries);
  impl_->incarnation = incarnation;
}

std::optional<UserId> Rules::user_of(const PublicKey& signer, int64_t now_seconds) const {
  const std::optional<std::string_view> value = impl_->tree.find(fact_key(Fact::kSigner, signer));
  if (!value) return std::nullopt;
  ByteReader reader(*value);
  const auto user = reader.get<UserId>();
  const auto expires_seconds = reader.get<uint64_t>();
  if (expires_seconds != 0 && std::cmp_greater_equal(now_seconds, expires_seconds)) {
    return std::nullopt;
  }
  return user;
}

Access Rules::access(FilegroupId filegroup, UserId user) const {
  const std::optional<std::string_view> value =
      impl_->tree.find(fact_key(Fact::kAccess, filegroup, user));
  return value ? ByteReader(*value).get<Access>() : Access::kNone;
}

std::optional<uint64_t> Rules::quota(UserId user) const {
  const std::optional<std::string_view> value = impl_->tree.find(fact_key(Fact::kQuota, user));
  return value ? std::optional(fact_value<uint64_t>(*value)) : std::nullopt;
}

uint64_t Rules::incarnation() const { return impl_->incarnation; }

Digest Rules::hash() const {
  ByteWriter writer = start_layout(Kind::kMerkle, impl_->site);
  return sha256({writer.put(MerkleTag::kRules).put(incarnation()).put(impl_->tree.root()).view()});
}

}  // namespace safius
