#pragma once

#include <map>
#include <set>
#include <string_view>

#include "common/wire/recovery.pb.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

// Gathers what became of inodes, by filegroup, for a report. Not thread-safe.
class InodeList {
 public:
  // `fate` must be a literal.
  void add(FilegroupId filegroup, std::string_view fate, InodeNumber inode) {
    groups_[{filegroup, fate}].insert(inode);
  }

  // `journal` has the filegroups' names.
  Status append_to(google::protobuf::RepeatedPtrField<recovery::Inodes>& report,
                   Journal& journal) const {
    size_t room = kMostListed;
    for (const auto& [kind, inodes] : groups_) {
      if (report.size() >= kMostGroups) break;
      ASSIGN(const auto row,
             find_row<FilegroupRow>(journal, key_of(Table::kFilegroups, kind.first)));
      recovery::Inodes& out = *report.Add();
      out.set_filegroup(raw(kind.first));
      out.set_name(row ? row->name : "");
      out.set_fate(std::string(kind.second));
      out.set_count(inodes.size());
      for (auto inode = inodes.begin(); inode != inodes.end() && room > 0; ++inode, --room) {
        out.add_listed(raw(*inode));
      }
    }
    return {};
  }

 private:
  // These keep a report within a frame's header.
  static constexpr size_t kMostListed = 10000;
  static constexpr int kMostGroups = 4096;

  std::map<std::pair<FilegroupId, std::string_view>, std::set<InodeNumber>> groups_;
};

}  // namespace safius::lhashd
