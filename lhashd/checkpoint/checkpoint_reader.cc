#include "lhashd/checkpoint/checkpoint_reader.h"

#include <algorithm>

#include "lhashd/tables.h"

namespace safius::lhashd {

Result<std::unique_ptr<CheckpointReader>> CheckpointReader::open(const SiteId& site,
                                                                 const Identity& lhashd,
                                                                 std::string_view boxed_root,
                                                                 Loader load) {
  ASSIGN(const CheckpointRoot root, CheckpointRoot::unbox(site, lhashd, boxed_root));
  return std::make_unique<CheckpointReader>(site, root, std::move(load),
                                            std::make_shared<PageCache>());
}

Result<std::optional<std::string>> CheckpointReader::get(std::string_view key) {
  std::optional<std::string> found;
  TRY(walk(root_.top, root_.level, key, true, [&](std::string_view first, std::string_view value) {
    if (first == key) found = value;
    return false;
  }));
  return found;
}

Status CheckpointReader::scan(std::string_view prefix, std::string_view from,
                              const Visitor& visit) {
  TRY(walk(root_.top, root_.level, std::max(prefix, from), false,
           [&](std::string_view key, std::string_view value) -> Result<bool> {
             if (!key.starts_with(prefix)) return false;
             return visit(key, value);
           }));
  return {};
}

Result<std::shared_ptr<const Page>> CheckpointReader::page(const PagePointer& pointer) {
  if (auto cached = cache_->find(pointer.address)) return cached;
  ASSIGN(std::string block, load_(pointer.block()));
  ASSIGN(auto opened, Page::open(site_, pointer, std::move(block)));
  cache_->add(pointer.address, opened);
  return opened;
}

Result<bool> CheckpointReader::walk(const PagePointer& pointer, uint8_t level,
                                    std::string_view from, bool one_leaf, const Visitor& visit) {
  ASSIGN(const auto opened, page(pointer));
  const std::vector<Page::Row>& rows = opened->rows();
  auto row = std::partition_point(rows.begin(), rows.end(), [&](const Page::Row& each) {
    return level == 0 ? each.key < from : each.key <= from;
  });
  if (level > 0 && row != rows.begin()) --row;
  for (; row != rows.end(); ++row) {
    Result<bool> go_on = false;
    if (level == 0) {
      go_on = visit(row->key, row->value);
    } else {
      ASSIGN(const auto child, decode_row<PagePointer>(row->key, row->value));
      go_on = walk(child, static_cast<uint8_t>(level - 1), from, one_leaf, visit);
    }
    if (!go_on || !*go_on) return go_on;
  }
  return !one_leaf;
}

}  // namespace safius::lhashd
