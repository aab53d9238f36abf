#include "lhashd/checkpoint/page_tree.h"

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/os/interrupt.h"
#include "lhashd/checkpoint/rows.h"

namespace safius::lhashd {
namespace {

using PageLevel = PageTree::Level;

// A smaller page takes in the next one.
constexpr size_t kSmallPageBytes = kCheckpointPageBytes / 8;

std::string page_key(size_t level, std::string_view first_key) {
  return key_with_name(key_of(CheckpointTable::kPages, static_cast<uint8_t>(level)), first_key);
}

void retire_page(size_t level, const PageLevel::value_type& page, Batch& batch) {
  batch.erase(page_key(level, page.first));
  mark_garbage(batch, page.second.pointer.block());
}

// Visits the rows that belong in the page at `place`, or all if the level is empty. The first page
// also takes those before its first key.
template <typename Visit>
Status scan_page(JournalCut& rows, const PageLevel& level, PageLevel::const_iterator place,
                 const Visit& visit) {
  TRY(InterruptScope::check());
  const auto next = place == level.end() ? place : std::next(place);
  return rows.scan(place == level.begin() ? std::string_view() : place->first,
                   [&](std::string_view key, std::string_view value) -> Result<bool> {
                     if (next != level.end() && key >= next->first) return false;
                     TRY(visit(key, value));
                     return true;
                   });
}

// The pages of one level, as the rows of the next.
class ChildRows final : public JournalCut {
 public:
  explicit ChildRows(const PageLevel& children) : children_(children) {}

  Status scan(std::string_view from, const Journal::Visitor& visit) override {
    for (auto child = children_.lower_bound(from); child != children_.end(); ++child) {
      ASSIGN(const bool go_on, visit(child->first, encode_row(child->second.pointer)));
      if (!go_on) break;
    }
    return {};
  }

 private:
  const PageLevel& children_;
};

// Brings the pages of one level in line with their rows.
class LevelWriter {
 public:
  LevelWriter(PageLevel& level, size_t number, JournalCut& rows, PageStream& stream, Batch& batch)
      : level_(level), number_(number), rows_(rows), stream_(stream), batch_(batch) {}

  // Returns the first keys of the pages that came or went.
  Result<KeySet> run(const std::optional<KeySet>& changed_rows) {
    if (!changed_rows || level_.empty()) {
      auto place = level_.begin();
      do {
        ASSIGN(place, rewrite(place));
      } while (place != level_.end());
      return std::move(changed_pages_);
    }
    for (auto key = changed_rows->begin(); key != changed_rows->end();) {
      auto place = level_.upper_bound(*key);
      if (place != level_.begin()) --place;
      ASSIGN(place, rewrite(place));
      if (place == level_.end()) break;
      key = changed_rows->lower_bound(place->first);
    }
    return std::move(changed_pages_);
  }

 private:
  // Returns the next page that it has not looked at.
  Result<PageLevel::iterator> rewrite(PageLevel::iterator first) {
    auto end = first;
    TRY(take_in(end));
    if (made_.empty() && first != end && sha256({bytes_of(buffer_)}) == first->second.digest) {
      buffer_.clear();
      return end;
    }
    if (!buffer_.empty() && buffer_.size() < kSmallPageBytes && end != level_.end() &&
        end->second.pointer.size <= kCheckpointPageBytes) {
      TRY(take_in(end));
    }
    if (!buffer_.empty()) TRY(store(buffer_.size()));
    for (; first != end; first = level_.erase(first)) {
      retire_page(number_, *first, batch_);
      changed_pages_.insert(first->first);
    }
    for (const auto& [key, entry] : made_) {
      batch_.put(page_key(number_, key), encode_row(entry));
      unmark_garbage(batch_, entry.pointer.block());
      changed_pages_.insert(key);
    }
    level_.merge(made_);
    return end;
  }

  Status take_in(PageLevel::iterator& place) {
    TRY(scan_page(rows_, level_, place, [this](std::string_view key, std::string_view value) {
      return add(ByteWriter(key.size() + value.size() + 8).put_sized(key).put_sized(value).take());
    }));
    if (place != level_.end()) ++place;
    return {};
  }

  // A full buffer gives up its first half, which leaves both pages room to grow.
  Status add(const std::string& row) {
    while (!buffer_.empty() && buffer_.size() + row.size() > kCheckpointPageBytes) {
      ByteReader reader(buffer_);
      while (!reader.finished() && buffer_.size() - reader.remaining() < kCheckpointPageBytes / 2) {
        reader.get_sized();
        reader.get_sized();
      }
      TRY(store(buffer_.size() - reader.remaining()));
    }
    buffer_ += row;
    return {};
  }

  Status store(size_t bytes) {
    std::string page = buffer_.substr(0, bytes);
    buffer_.erase(0, bytes);
    PageTree::Entry& entry = made_[std::string(ByteReader(page).get_sized())];
    entry.digest = sha256({bytes_of(page)});
    ASSIGN(entry.pointer, stream_.add(std::move(page)));
    return {};
  }

  PageLevel& level_;
  const size_t number_;
  JournalCut& rows_;
  PageStream& stream_;
  Batch& batch_;
  std::string buffer_;
  PageLevel made_;
  KeySet changed_pages_;
};

}  // namespace

void PageTree::Entry::write_to(ByteWriter& writer) const {
  pointer.write_to(writer);
  writer.put(digest);
}

PageTree::Entry PageTree::Entry::read_from(ByteReader& reader) {
  return {PagePointer::read_from(reader), reader.get<Digest>()};
}

Result<PageTree> PageTree::load(Journal& journal) {
  PageTree tree;
  TRY(for_each_row<Entry>(
      journal, CheckpointTable::kPages, [&](std::string_view key, const Entry& entry) {
        ByteReader reader(key);
        const size_t level = reader.get<uint8_t>();
        tree.levels_.resize(std::max(tree.levels_.size(), level + 1));
        tree.levels_[level].emplace(chars_of(reader.take(reader.remaining())), entry);
        return Status();
      }));
  return tree;
}

Result<bool> PageTree::matches(JournalCut& rows) const {
  if (levels_.empty()) return false;
  const Level& leaves = levels_.front();
  for (auto leaf = leaves.begin(); leaf != leaves.end(); ++leaf) {
    ByteWriter page;
    TRY(scan_page(rows, leaves, leaf, [&](std::string_view key, std::string_view value) {
      if (page.size() <= leaf->second.pointer.size) page.put_sized(key).put_sized(value);
      return Status();
    }));
    if (sha256({page.view()}) != leaf->second.digest) return false;
  }
  return true;
}

Status PageTree::update(const TrackedJournal::Cut& cut, PageStream& stream, Batch& batch,
                        CheckpointRoot& root) {
  if (levels_.empty()) levels_.emplace_back();
  ASSIGN(KeySet changed, LevelWriter(levels_[0], 0, *cut.rows, stream, batch).run(cut.changed));
  size_t top = 0;
  while (levels_[top].size() > 1) {
    if (++top == levels_.size()) levels_.emplace_back();
    ChildRows children(levels_[top - 1]);
    ASSIGN(changed,
           LevelWriter(levels_[top], top, children, stream, batch).run(std::move(changed)));
  }
  INVARIANT(!levels_[top].empty());  // the journal has its format row
  discard(top + 1, batch);
  root.level = static_cast<uint8_t>(top);
  root.top = levels_[top].begin()->second.pointer;
  return stream.flush();
}

void PageTree::discard(size_t lowest_level, Batch& batch) {
  for (; levels_.size() > lowest_level; levels_.pop_back()) {
    for (const auto& page : levels_.back()) retire_page(levels_.size() - 1, page, batch);
  }
}

}  // namespace safius::lhashd
