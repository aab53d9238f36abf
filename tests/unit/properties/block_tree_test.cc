#include "nbd_volmgr/tree/node.h"
#include "tests/unit/properties/property.h"
#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

// A sparse file as the list of what was done to it.
class EditedFile {
 public:
  struct Edit {
    uint64_t begin = 0;
    uint64_t end = 0;
    std::string bytes;  // none for zeros
  };

  void add(Edit edit) { edits_.push_back(std::move(edit)); }
  const std::vector<Edit>& edits() const { return edits_; }

  std::string read(uint64_t begin, uint64_t end) const {
    end = std::max(begin, std::min(end, size));
    std::string bytes(end - begin, '\0');
    for (const Edit& edit : edits_) {
      const uint64_t from = std::max(begin, edit.begin);
      const uint64_t to = std::min(end, edit.end);
      if (from >= to) continue;
      if (edit.bytes.empty()) {
        std::memset(&bytes[from - begin], 0, to - from);
      } else {
        edit.bytes.copy(&bytes[from - begin], to - from, from - edit.begin);
      }
    }
    return bytes;
  }

  uint64_t size = 0;

 private:
  std::vector<Edit> edits_;
};

// Near the start of the file, or near where the tree needs another level.
uint64_t offset_near_a_level(uint16_t number) {
  const unsigned level = number % (kMaxLevel + 1);
  const uint64_t edge =
      level == 0 ? 0 : (uint64_t{kChunkBytes} << (kFanoutBits * level)) - 16 * kKiB;
  const uint64_t offset = edge + number / 2;
  return number % 5 < 2 ? offset / kChunkBytes * kChunkBytes : offset;
}

void demand_same_bytes(const Inode& inode, const EditedFile& model) {
  DEMAND(inode.size() == model.size);
  const std::vector<Extent> extents = must(inode.extents(0, UINT64_MAX, SIZE_MAX));
  DEMAND(model.size == (extents.empty() ? 0 : extents.back().offset + extents.back().length));

  for (const EditedFile::Edit& edit : model.edits()) {
    if (edit.bytes.empty()) continue;
    const uint64_t begin = edit.begin - std::min<uint64_t>(edit.begin, kChunkBytes);
    std::string bytes(edit.end + kChunkBytes - begin, 'x');
    bytes.resize(must(inode.read(begin, mutable_bytes_of(bytes))));
    DEMAND(bytes == model.read(begin, edit.end + kChunkBytes));
    for (const Extent& extent : extents) {
      const uint64_t end = std::min(edit.end, extent.offset + extent.length);
      DEMAND(!extent.is_hole ||
             is_all_zero(bytes_of(model.read(std::max(begin, extent.offset), end))));
    }
  }
}

void play_on_file(VolumeManager& manager, InodeNumber inode, const Move& move, EditedFile& model) {
  const auto pin = [&] { return must(manager.pin(inode, LockMode::kExclusive)); };
  const uint64_t offset = offset_near_a_level(move.place);
  const uint64_t length = 1 + (move.amount * 3 / 2 >> move.detail % 4 * 3);
  switch (move.action % 10) {
    case 5:
    case 6: {
      const uint64_t end = std::max(offset, offset_near_a_level(move.detail)) + length;
      must(manager.punch(pin(), offset, end - offset));
      return model.add({offset, end});
    }
    case 7:
      must(manager.resize(pin(), offset));
      model.size = offset;
      return model.add({offset, UINT64_MAX});
    case 8:
      return must(manager.flush());
    case 9:
      return demand_same_bytes(*pin(), model);
    default:
      model.add({offset, offset + length, pattern(length, move.detail)});
      model.size = std::max(model.size, offset + length);
      return must(write_to(manager, inode, offset, model.edits().back().bytes));
  }
}

TEST(BlockTree, ReadsAsTheListOfItsEditsAndLeaksNoBlock) {
  const TestSite site({.lease = 1h});
  const Client client(site);
  int files = 0;
  for_all_moves(60, 40, [&](const Moves& moves) {
    const InodeNumber inode = make_share(*client, fmt::format("share{}", ++files)).top;
    must(client->settle());
    const uint64_t references = site.store_status().references();

    EditedFile model;
    for (const Move& move : moves) play_on_file(*client, inode, move, model);
    must(client->flush());
    demand_same_bytes(*must(client->peek(inode)), model);

    must(client->resize(must(client->pin(inode, LockMode::kExclusive)), 0));
    must(client->settle());
    DEMAND(must(client->peek(inode))->allocated_bytes() == 0);
    DEMAND(site.store_status().references() == references);
  });
}

}  // namespace
}  // namespace safius::testing
