#include "common/ledger/stored_tree.h"

#include <algorithm>

namespace safius {
namespace {

constexpr uint64_t kMostRowsWithoutNode = 64;
constexpr size_t kDigitBits = 4;
// The first byte of a node's key is its tree's plus this; a row's is its tree's.
constexpr uint8_t kNodeTables = 16;

size_t digit_at(const Digest& path, size_t digit) {
  return path.bytes[digit / 2] >> (digit % 2 == 0 ? kDigitBits : 0) & 15;
}

// The lowest path that starts as `path` does.
Digest start_of(const Digest& path, size_t bits) {
  Digest start;
  std::copy_n(path.bytes.begin(), bits / 8, start.bytes.begin());
  if (bits % 8 != 0) {
    start.bytes[bits / 8] = static_cast<uint8_t>(path.bytes[bits / 8] & 0xff00 >> bits % 8);
  }
  return start;
}

// Splits off the first of `items`, which are in order, and those that have the same digit.
template <typename Item, typename DigitOf>
std::span<const Item> take_run(std::span<const Item>& items, const DigitOf& digit_of) {
  const size_t digit = digit_of(items.front());
  const auto end = std::partition_point(items.begin(), items.end(),
                                        [&](const Item& item) { return digit_of(item) == digit; });
  const std::span<const Item> run(items.begin(), end);
  items = items.subspan(run.size());
  return run;
}

// Those with a 0 at `bit`, and those with a 1.
template <typename Leaf>
std::array<std::span<const Leaf>, 2> split_at(std::span<const Leaf> leaves, size_t bit) {
  const auto ones = std::partition_point(
      leaves.begin(), leaves.end(), [&](const Leaf& leaf) { return bit_at(leaf.path, bit) == 0; });
  return {std::span(leaves.begin(), ones), std::span(ones, leaves.end())};
}

}  // namespace

StoredTree::StoredTree(Database& database, const SiteId& site, LedgerTree tree, const Subtree& top,
                       const LedgerDraft& draft)
    : cursor_(database), database_(database), hasher_(site), tree_(tree), top_(top) {
  for (const auto& [name, row] : draft.rows()) {
    if (name.tree != tree || (row.is_read && row.before == row.after)) continue;
    changes_.push_back({&name.path, &row.after});
  }
}

std::string StoredTree::row_key(const RowName& name) {
  return ByteWriter(1 + Digest::kSize).put(name.tree).put(name.path).take();
}

std::string StoredTree::node_key(const Digest& path, size_t digits) const {
  ByteWriter writer;
  writer.put(static_cast<uint8_t>(kNodeTables + raw(tree_))).put(static_cast<uint8_t>(digits));
  return writer.append(start_of(path, digits * kDigitBits).view().first((digits + 1) / 2)).take();
}

Result<StoredTree::Node> StoredTree::read_node(const Digest& path, size_t digits) {
  const std::string key = node_key(path, digits);
  const auto changed = nodes_.find(key);
  ASSIGN(const auto value, changed == nodes_.end() ? database_.get(key) : changed->second);
  ByteReader reader(value ? std::string_view(*value) : "");
  Node node;
  for (Subtree& part : node) part = {reader.get<Digest>(), reader.get<uint64_t>()};
  if (!reader.finished()) return fail(Errc::kCorrupt, "a node of the ledger's tree is damaged");
  return node;
}

void StoredTree::set_node(const Digest& path, size_t digits, const Node& node) {
  ByteWriter writer(node.size() * sizeof(Subtree));
  uint64_t rows = 0;
  for (const Subtree& part : node) {
    writer.put(part.hash).put(part.rows);
    rows += part.rows;
  }
  nodes_[node_key(path, digits)] = rows > kMostRowsWithoutNode ? writer.take() : "";
}

Result<std::vector<StoredTree::Leaf>> StoredTree::leaves_under(const Digest& path, size_t digits) {
  const size_t bits = digits * kDigitBits;
  const Digest start = start_of(path, bits);
  std::vector<Leaf> leaves;
  const auto add = [&](const Digest& at, std::string_view row) {
    if (!row.empty()) leaves.push_back({at, hasher_.leaf(at, row), std::string(row)});
  };
  auto change = std::partition_point(changes_.begin(), changes_.end(),
                                     [&](const Change& each) { return *each.path < start; });
  const std::string from = row_key({tree_, start});
  TRY(cursor_.scan(from.substr(0, 1), from, [&](std::string_view key, std::string_view row) {
    const auto at = ByteReader(key.substr(1)).get<Digest>();
    if (first_difference(at, start) < bits) return false;
    for (; change != changes_.end() && *change->path < at; ++change)
      add(*change->path, *change->row);
    if (change == changes_.end() || *change->path != at) add(at, row);
    return true;
  }));
  for (; change != changes_.end() && first_difference(*change->path, start) >= bits; ++change) {
    add(*change->path, *change->row);
  }
  return leaves;
}

Result<Subtree> StoredTree::rehash() {
  if (!changes_.empty()) {
    ASSIGN(top_, update(0, top_, changes_));
  }
  return top_;
}

Result<Subtree> StoredTree::update(size_t digits, const Subtree& before,
                                   std::span<const Change> changes) {
  const Digest& path = *changes.front().path;
  if (before.rows <= kMostRowsWithoutNode) {
    ASSIGN(const std::vector<Leaf> leaves, leaves_under(path, digits));
    return build(digits, leaves);
  }
  ASSIGN(Node node, read_node(path, digits));
  const auto digit_of = [&](const Change& change) { return digit_at(*change.path, digits); };
  while (!changes.empty()) {
    Subtree& part = node[digit_of(changes.front())];
    ASSIGN(part, update(digits + 1, part, take_run(changes, digit_of)));
  }
  set_node(path, digits, node);
  return fold(digits * kDigitBits, node);
}

Subtree StoredTree::build(size_t digits, std::span<const Leaf> leaves) {
  if (leaves.size() <= kMostRowsWithoutNode) return {hash_of(leaves), leaves.size()};
  const Digest& path = leaves.front().path;
  Node node;
  const auto digit_of = [&](const Leaf& leaf) { return digit_at(leaf.path, digits); };
  while (!leaves.empty()) {
    Subtree& part = node[digit_of(leaves.front())];
    part = build(digits + 1, take_run(leaves, digit_of));
  }
  set_node(path, digits, node);
  return fold(digits * kDigitBits, node);
}

Subtree StoredTree::fold(size_t bit, std::span<const Subtree> parts) const {
  if (parts.size() == 1) return parts.front();
  const Subtree zeros = fold(bit + 1, parts.first(parts.size() / 2));
  const Subtree ones = fold(bit + 1, parts.last(parts.size() / 2));
  return {hasher_.join(bit, zeros.hash, ones.hash), zeros.rows + ones.rows};
}

Digest StoredTree::hash_of(std::span<const Leaf> leaves) const {
  if (leaves.size() < 2) return leaves.empty() ? Digest{} : leaves.front().hash;
  const size_t bit = first_difference(leaves.front().path, leaves.back().path);
  const auto sides = split_at(leaves, bit);
  return hasher_.join(bit, hash_of(sides[0]), hash_of(sides[1]));
}

void StoredTree::write_to(WriteBatch& batch) const {
  const auto set = [&](const std::string& key, const std::string& value) {
    value.empty() ? batch.erase(key) : batch.put(key, value);
  };
  for (const Change& change : changes_) set(row_key({tree_, *change.path}), *change.row);
  for (const auto& [key, value] : nodes_) set(key, value);
}

Result<Digest> StoredTree::hash_under(const Digest& path, size_t bits) {
  size_t bit = 0;
  for (Subtree part = top_; part.rows > kMostRowsWithoutNode;) {
    ASSIGN(const Node node, read_node(path, bit / kDigitBits));
    std::span<const Subtree> parts = node;
    for (; parts.size() > 1; ++bit) {
      if (bit == bits) return fold(bit, parts).hash;
      parts = parts.subspan(bit_at(path, bit) * parts.size() / 2, parts.size() / 2);
    }
    part = parts.front();
  }
  ASSIGN(std::vector<Leaf> leaves, leaves_under(path, bit / kDigitBits));
  std::erase_if(leaves, [&](const Leaf& leaf) { return first_difference(leaf.path, path) < bits; });
  return hash_of(leaves);
}

Result<MerkleWitness> StoredTree::witness(const Digest& path) {
  MerkleWitness witness;
  Digest way = path;  // leaves it only where its side is empty
  size_t bit = 0;
  for (Subtree part = top_; part.rows > kMostRowsWithoutNode;) {
    ASSIGN(const Node node, read_node(way, bit / kDigitBits));
    std::span<const Subtree> parts = node;
    for (; parts.size() > 1; ++bit) {
      const std::array halves{parts.first(parts.size() / 2), parts.last(parts.size() / 2)};
      const std::array sides{fold(bit + 1, halves[0]), fold(bit + 1, halves[1])};
      const size_t side = bit_at(path, bit);
      if (sides[side].rows == 0) {
        way.bytes[bit / 8] ^= static_cast<uint8_t>(0x80 >> bit % 8);
      } else if (sides[1 - side].rows != 0) {
        witness.branches.push_back({static_cast<uint8_t>(bit), sides[1 - side].hash});
      }
      parts = halves[bit_at(way, bit)];
    }
    part = parts.front();
  }
  ASSIGN(const std::vector<Leaf> bucket, leaves_under(way, bit / kDigitBits));
  std::span<const Leaf> leaves = bucket;
  while (leaves.size() > 1) {
    bit = first_difference(leaves.front().path, leaves.back().path);
    const auto sides = split_at(leaves, bit);
    witness.branches.push_back({static_cast<uint8_t>(bit), hash_of(sides[1 - bit_at(path, bit)])});
    leaves = sides[bit_at(path, bit)];
  }
  if (!leaves.empty()) {
    witness.leaf_path = leaves.front().path;
    witness.leaf_value = leaves.front().row;
  }
  return witness;
}

}  // namespace safius
