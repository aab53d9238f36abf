#include "lhashd/proof/bad_tree.h"

#include <algorithm>
#include <set>

#include "common/crypto/box_key.h"
#include "common/crypto/cipher.h"
#include "common/statements/commit.h"
#include "common/statements/dispute.h"
#include "nbd_volmgr/commit/repair_stream.h"
#include "nbd_volmgr/stored_inode.h"

namespace safius {
namespace {

constexpr size_t kExhibitsBeforeAuthors = 2;
constexpr size_t kMostStandingItems = 1 << 16;

using Users = std::set<UserId>;

// A block of the trail, opened. It has no node if it is malformed.
struct Descent {
  std::optional<Node> node;
  NodePlace place;
  uint32_t record_bytes = 0;
};

Result<Descent> open_inode_block(const SymmetricKey& box_key, ByteView bytes) {
  const Result<std::string> plaintext = InodeBlock::split(bytes).and_then(
      [&](const InodeBlock& block) { return open_with_box_key(box_key, block.box); });
  if (!plaintext) return no_offence("the key does not open the inode block");
  Result<StoredInode> inode = StoredInode::parse(*plaintext);
  if (!inode && inode.error().code != Errc::kCorrupt) return no_offence(inode.error().message);
  if (!inode) return Descent{};
  // An honest writer adds to the count that it finds, so another can make it overflow.
  inode->content.allocated_bytes = 0;
  const Result<Tree> tree = open_tree(inode->content);
  if (!tree) return Descent{};
  Descent opened{Node(), tree->root_place(), inode->content.record_bytes};
  for (const Slot& slot : tree->root().slots) opened.node->slots.push_back({slot.pointer});
  return opened;
}

Descent open_node_block(const Descent& parent, size_t slot, ByteView bytes) {
  Descent opened{{}, parent.place.child(slot), parent.record_bytes};
  StoredNode stored;
  apply_keystream(parent.node->slots[slot].pointer.key, 0, bytes, stored.receive(bytes.size()));
  if (stored.parse(opened.place, opened.record_bytes)) opened.node = stored.to_node();
  return opened;
}

// Who signed the commits that the standing lists.
struct Committers {
  Users users;
  Commit first;
};

// With `only_last`, the one commit that brought the inode block; otherwise one for each
// incarnation.
Result<Committers> read_committers(const Hearing& hearing, const InodeStanding& standing,
                                   bool only_last) {
  if (standing.commits.size() != (only_last ? 1 : standing.idata.incarnation)) {
    return no_offence("the commits are not those that made the tree");
  }
  Committers found;
  Address reached;
  for (size_t i = 0; i < standing.commits.size(); ++i) {
    ASSIGN(const Signed bytes, Signed::parse(hearing.proof.exhibits[kExhibitsBeforeAuthors + i]));
    ASSIGN(const Commit commit, Commit::verify(hearing.keys.servers.site, bytes));
    TRY(hearing.keys.name_of(commit.user, commit.signer));
    const auto change = std::find_if(commit.changes.begin(), commit.changes.end(),
                                     [&](const auto& one) { return one.inode == standing.inode; });
    if (bytes.digest() != standing.commits[i] || change == commit.changes.end() ||
        (only_last ? change->old_address == change->new_address
                   : change->old_incarnation != i || change->old_address != reached)) {
      return no_offence("a commit is not one of those that made the tree");
    }
    reached = change->new_address;
    found.users.insert(commit.user);
    if (i == 0) found.first = commit;
  }
  if (reached != standing.idata.address) return no_offence("the commits lead to another block");
  return found;
}

Result<Users> read_writers(const Hearing& hearing, const InodeStanding& standing,
                           const Digest& about) {
  Users users;
  for (size_t i = 0; i < standing.filegroups.size(); ++i) {
    ASSIGN(const auto listed,
           hearing.exhibit<Writers>(kExhibitsBeforeAuthors + i, hearing.keys.servers.lhashd));
    if (listed.first.about != about || listed.first.filegroup != standing.filegroups[i]) {
      return no_offence("a list of writers is about something else");
    }
    users.insert(listed.first.users.begin(), listed.first.users.end());
  }
  return users;
}

// What the history did to the references from one inode to one block.
struct BlockFate {
  bool was_referenced = false;
  Users freers;
  Users excused;  // they stored it too, or freed it in a repair
  std::set<Digest> grants;
};

Result<uint64_t> count_references(Hearing& hearing, const BlockRef& block) {
  ASSIGN(const LedgerEntry entry, hearing.ledger.entry(block.address));
  uint64_t count = 0;
  for (const Reference& each : entry.references())
    count += each.inode == block.inode ? each.count : 0;
  return count;
}

void note_request(const Request& request, const BlockRef& block, uint64_t before, uint64_t after,
                  BlockFate& fate) {
  for (const auto& [kind, named] : request.operations) {
    if (kind != OperationKind::kStore || named.address != block.address) continue;
    if (named.inode != block.inode) continue;
    ++before;
    fate.was_referenced = true;
    fate.excused.insert(request.user);
  }
  if (after >= before) return;
  fate.freers.insert(request.user);
  if (is_repair_stream(request.nonce)) fate.excused.insert(request.user);
}

// Fails unless the block dangles at the end.
Result<BlockFate> trace_block(Hearing& hearing, const BlockRef& block, const Position& end) {
  const History& history = hearing.proof.history;
  ASSIGN(const Seal seal, Seal::verify_countersigned(hearing.keys.servers, history.seal));
  ASSIGN(uint64_t count, count_references(hearing, block));
  BlockFate fate{.was_referenced = count > 0};
  Position position = seal.position;
  for (const Receipt& receipt : history.links) {
    ASSIGN(const CheckedLink link, check_next_link(hearing.keys.servers, position, receipt));
    ASSIGN(const auto breach,
           apply_to_ledger(hearing.ledger, link.subject, {false, block.address}));
    if (breach) return no_offence("a grant in the history breaks a rule");
    const uint64_t before = count;
    ASSIGN(count, count_references(hearing, block));
    if (const auto* const request = std::get_if<Request>(&link.subject)) {
      note_request(*request, block, before, count, fate);
    }
    position = link.position;
    fate.grants.insert(position.grant);
  }
  if (position != end) return no_offence("the history does not end where the inode stood");
  ASSIGN(const LedgerEntry entry, hearing.ledger.entry(block.address));
  if (entry.is_written_off()) return no_offence("the block's loss has been accepted");
  if (count > 0) return no_offence("the ledger gives the inode a reference to the block");
  return fate;
}

// Who answers for the tree, and on what grounds.
struct Blame {
  Users users;
  std::string_view grounds;
};

// A free under the seal cannot be seen, so the commits suffice only if there can have been none.
Result<Blame> blame_for_dangling(Hearing& hearing, const InodeStanding& standing,
                                 const BlockRef& block) {
  ASSIGN(Committers committers, read_committers(hearing, standing, false));
  const Commit& first = committers.first;
  ASSIGN(const auto sealed_operations,
         read_fact<uint64_t>(hearing.ledger, fact_key(Fact::kStream, first.user, first.nonce)));
  ASSIGN(const BlockFate fate, trace_block(hearing, block, standing.position));
  const bool is_born_past_seal =
      std::any_of(first.grants.begin(), first.grants.end(),
                  [&](const Digest& grant) { return fate.grants.contains(grant); });
  if (!is_born_past_seal || (!fate.was_referenced && sealed_operations > 0)) {
    return no_offence("the block may have been freed under the seal");
  }
  for (const UserId freer : fate.freers) {
    if (committers.users.contains(freer) || fate.excused.contains(freer)) continue;
    return Blame{{freer}, "is named, for freeing it without storing it or committing that inode"};
  }
  committers.users.insert(fate.freers.begin(), fate.freers.end());
  return Blame{std::move(committers.users), "committed that inode or freed the block"};
}

Result<Blame> assign_blame(Hearing& hearing, const InodeStanding& standing, const Digest& digest,
                           const Trail& trail, const BlockRef& block) {
  const bool is_dangling = trail.end == Trail::End::kDangling;
  if (standing.commits.empty()) {
    if (is_dangling) TRY(trace_block(hearing, block, standing.position));
    ASSIGN(Users writers, read_writers(hearing, standing, digest));
    return Blame{std::move(writers), "could ever write to that inode"};
  }
  if (is_dangling) return blame_for_dangling(hearing, standing, block);
  const bool is_inode_block = trail.blocks.size() == 1;
  ASSIGN(Committers committers, read_committers(hearing, standing, is_inode_block));
  return Blame{std::move(committers.users),
               is_inode_block ? "committed that block" : "committed that inode"};
}

std::string explain_tree(const InodeStanding& standing, const Trail& trail, const Verdict& verdict,
                         std::string_view grounds) {
  std::string text = fmt::format(
      "At grant {}, the committed tree of inode {} had block {}, {}. ", standing.position.sequence,
      raw(standing.inode), verdict.block.address.hex(),
      trail.end == Trail::End::kDangling ? "to which the ledger gave that inode no reference"
                                         : "which is intact and malformed");
  if (!verdict.is_one_of) return text + fmt::format("Only {} {}.", verdict.guilty.front(), grounds);
  return text + fmt::format(
                    "Only the {} users named {}. At least one of them is at fault, and the proof "
                    "does not show which.",
                    verdict.guilty.size(), grounds);
}

}  // namespace

std::string Trail::encode() const {
  ByteWriter writer;
  writer.put(end).put(box_key).put(static_cast<uint32_t>(blocks.size()));
  for (const std::string& block : blocks) writer.put_sized(block);
  return writer.put_sized(slots).take();
}

Result<Trail> Trail::decode(std::string_view bytes) {
  ByteReader reader(bytes);
  Trail trail{reader.get<End>(), reader.get<SymmetricKey>()};
  trail.blocks.resize(reader.get_count(sizeof(uint32_t), kMaxLevel + 1));
  for (std::string& block : trail.blocks) block = reader.get_sized();
  trail.slots = reader.get_sized();
  const bool is_malformed = trail.end == End::kMalformed;
  if (!reader.finished() || (!is_malformed && trail.end != End::kDangling) ||
      trail.slots.size() + (is_malformed ? 1 : 0) != trail.blocks.size() ||
      (trail.blocks.empty() && trail.box_key != SymmetricKey{})) {
    return fail(Errc::kInvalid, "the trail is cut short or malformed");
  }
  return trail;
}

Result<BlockRef> Trail::follow(const SiteId& site, InodeNumber inode, const Idata& idata) const {
  BlockRef reached{idata.address, idata.size, inode, idata.filegroup};
  Descent at;
  size_t slot = 0;
  for (size_t i = 0; i < blocks.size(); ++i) {
    const ByteView bytes = bytes_of(blocks[i]);
    if (bytes.size() != reached.size || (i > 0 && at.place.level == 0) ||
        addresses_of(site, {&bytes, 1}).front() != reached.address) {
      return no_offence("the trail has a block that is not the next node");
    }
    ASSIGN(at, i == 0 ? open_inode_block(box_key, bytes) : open_node_block(at, slot, bytes));
    if (i == slots.size()) {
      if (at.node) return no_offence("the last block of the trail is well formed");
      break;
    }
    slot = static_cast<uint8_t>(slots[i]);
    if (!at.node || slot >= at.node->slots.size() || !at.node->slots[slot].pointer) {
      return no_offence("the trail takes a slot that has no pointer");
    }
    reached.address = at.node->slots[slot].pointer.address;
    reached.size = at.node->slots[slot].pointer.size;
  }
  return reached;
}

std::string InodeStanding::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kStanding, site);
  writer.put(inode).put(idata.address).put(idata.size).put(idata.incarnation).put(idata.filegroup);
  writer.put(position.sequence).put(position.grant).put(trail);
  writer.put(static_cast<uint32_t>(commits.size()));
  for (const Digest& commit : commits) writer.put(commit);
  writer.put(static_cast<uint32_t>(filegroups.size()));
  for (const FilegroupId filegroup : filegroups) writer.put(filegroup);
  return writer.take();
}

Result<InodeStanding> InodeStanding::verify(const SiteId& site, const PublicKey& lhashd,
                                            const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kStanding, site));
  InodeStanding standing{reader.get<InodeNumber>(),
                         {reader.get<Address>(), reader.get<uint32_t>(), reader.get<uint64_t>(),
                          reader.get<FilegroupId>()},
                         {reader.get<uint64_t>(), reader.get<Digest>()},
                         reader.get<Digest>()};
  standing.commits.resize(reader.get_count(Digest::kSize, kMostStandingItems));
  for (Digest& commit : standing.commits) commit = reader.get<Digest>();
  standing.filegroups.resize(reader.get_count(sizeof(FilegroupId), kMostStandingItems));
  for (FilegroupId& filegroup : standing.filegroups) filegroup = reader.get<FilegroupId>();
  if (!reader.finished() || standing.commits.empty() == standing.filegroups.empty()) {
    return fail(Errc::kInvalid, "the inode's standing is malformed");
  }
  TRY(statement.check_signature(lhashd, "standing"));
  return standing;
}

Result<Verdict> bad_tree(Hearing& hearing) {
  const std::vector<std::string>& exhibits = hearing.proof.exhibits;
  if (exhibits.size() < kExhibitsBeforeAuthors) return no_offence("it has no standing or no trail");
  ASSIGN(const auto said, hearing.exhibit<InodeStanding>(0, hearing.keys.servers.lhashd));
  const InodeStanding& standing = said.first;
  if (standing.trail != sha256({bytes_of(exhibits[1])})) {
    return no_offence("the standing was drawn up for another trail");
  }
  ASSIGN(const Trail trail, Trail::decode(exhibits[1]));
  const size_t count =
      kExhibitsBeforeAuthors + standing.commits.size() + standing.filegroups.size();
  TRY(trail.end == Trail::End::kDangling ? hearing.expect_exhibits(count)
                                         : hearing.expect_only_exhibits(count));
  Verdict verdict;
  ASSIGN(verdict.block, trail.follow(hearing.keys.servers.site, standing.inode, standing.idata));
  ASSIGN(const Blame blame, assign_blame(hearing, standing, said.second, trail, verdict.block));
  if (blame.users.empty()) return no_offence("nobody could write to the inode");
  for (const UserId user : blame.users) {
    ASSIGN(verdict.guilty.emplace_back(), hearing.keys.name_of(user));
  }
  verdict.is_one_of = verdict.guilty.size() > 1;
  verdict.explanation = explain_tree(standing, trail, verdict, blame.grounds);
  return verdict;
}

}  // namespace safius
