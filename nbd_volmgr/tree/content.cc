// Content to and from its stored form.
#include "nbd_volmgr/tree/content.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "nbd_volmgr/stored_inode.h"

namespace safius {

Result<Tree> open_tree(ContentState& state) {
  if (!is_record_size(state.record_bytes) || state.size > kMaxFileBytes ||
      state.allocated_bytes > kMaxFileBytes) {
    return fail(Errc::kCorrupt, "its sizes are out of range");
  }
  Node root;
  if (state.root.empty()) {
    if (state.inline_bytes.size() >
        std::min<size_t>(Content::kMaxInlineBytes, state.record_bytes)) {
      return fail(Errc::kCorrupt, "its inline bytes are too long");
    }
    if (!state.inline_bytes.empty()) {
      root.slot(0).record = std::make_unique<std::string>(std::move(state.inline_bytes));
    }
    return Tree(std::move(root), 0);
  }

  const unsigned level = static_cast<uint8_t>(state.root.front());
  if (level > kMaxLevel || state.root.size() > StoredNode::kMaxBytes ||
      !state.inline_bytes.empty()) {
    return fail(Errc::kCorrupt, "the root of its tree is malformed");
  }
  StoredNode stored;
  std::copy(state.root.begin(), state.root.end(), stored.receive(state.root.size()).begin());
  TRY(stored.parse({level, 0}, state.record_bytes));
  return Tree(stored.to_node(), level);
}

Result<std::unique_ptr<Content>> Content::open(BlockReader& reader, const Owner& owner,
                                               ContentState state) {
  ASSIGN(Tree tree, open_tree(state));
  return std::unique_ptr<Content>(new Content(reader, owner, state, std::move(tree)));
}

Content::Content(BlockReader& reader, const Owner& owner, const ContentState& state, Tree tree)
    : reader_(reader),
      owner_(owner),
      record_bytes_(state.record_bytes),
      size_(state.size),
      allocated_(state.allocated_bytes),
      stamp_(state.stamp),
      tree_(std::move(tree)) {}

const std::string* Content::inline_record() const {
  const std::vector<Slot>& slots = tree_.root().slots;
  const bool is_inline =
      slots.size() == 1 && slots[0].record && slots[0].record->size() <= kMaxInlineBytes;
  return is_inline ? slots[0].record.get() : nullptr;
}

size_t Content::resident_bytes() {
  const std::lock_guard lock(mutex_);
  const std::string* record = inline_record();
  return sizeof(Content) + tree_.root().slots.capacity() * sizeof(Slot) +
         (record != nullptr ? record->capacity() : 0) + (read_ahead_ ? sizeof(ReadAhead) : 0);
}

// While the transaction is closed only readers run, so sealing walks the tree without the mutex and
// takes it for each change.
void Content::seal_records(SealQueue& queue) {
  {
    const std::lock_guard lock(mutex_);
    tree_.prune();
    // The count is off after a damaged subtree was dropped.
    if (tree_.root().slots.empty()) allocated_ = 0;
  }
  if (inline_record() != nullptr) return;
  tree_.for_each_slot(0, [&](Slot& slot, const NodePlace&, size_t) {
    if (!slot.record) return;
    if (slot.record->size() < kMinBlockBytes) {
      const std::lock_guard lock(mutex_);
      allocated_ += kMinBlockBytes - slot.record->size();
      slot.record->resize(kMinBlockBytes);
    }
    queue.add({owner_, bytes_of(*slot.record), slot.role}, [this, &slot](const Pointer& pointer) {
      const std::lock_guard lock(mutex_);
      allocated_ -= std::min<uint64_t>(allocated_, slot.record->size() - pointer.size);
      slot = {.pointer = pointer};
    });
  });
}

void Content::seal_nodes(unsigned level, SealQueue& queue) {
  tree_.for_each_slot(level + 1, [&](Slot& slot, const NodePlace& place, size_t index) {
    if (!slot.node) return;
    queue.add(owner_, slot.node->encode(place.child(index)), BlockRole::kNode,
              [this, &slot](const Pointer& pointer) {
                const std::lock_guard lock(mutex_);
                slot = {.pointer = pointer};
              });
  });
}

ContentState Content::sealed_state() const {
  ContentState state{size_, allocated_, stamp_, record_bytes_};
  if (const std::string* record = inline_record()) {
    state.inline_bytes = *record;
  } else if (!tree_.root().slots.empty()) {
    state.root = tree_.root().encode(tree_.root_place());
  }
  return state;
}

Failure Content::reported(const Error& error) const {
  Failure failure = fail(error, fmt::format("inode {}", raw(owner_.inode)));
  if (error.code != Errc::kInterrupted) log::error("{}", failure.value().message);
  return failure;
}

}  // namespace safius
