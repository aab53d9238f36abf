// Entries against link counts and parents, with no lock. Every change to an inode's names commits
// the inode too. So while its idata stands still, a pass over all directories counts its names
// exactly, whichever version of each it reads.
#include "fs/file_type.h"
#include "tools/fsck/checking.h"

namespace safius::fsck {
namespace {

constexpr uint64_t kNamesPerCensus = 1 << 18;

struct Name {
  InodeNumber directory{};
  FilegroupId filegroup{};
  std::string text;
  fs::Link link;
};

struct Suspect {
  InodeRow row;
  std::optional<Attributes> attributes;  // if it could be read
  std::vector<Name> names;
};

class Census {
 public:
  Census(Checking& checking, const BucketSet& buckets)
      : checking_(checking), examiner_(checking.examiner), buckets_(buckets) {}

  Status run() {
    TRY(read_suspects());
    TRY(collect_names());
    // Read before the idata, so that a move that has ended by now shows there.
    ASSIGN(moving_, examiner_.tables.moving_filegroups());
    std::vector<InodeNumber> numbers;
    numbers.reserve(suspects_.size());
    for (const auto& [number, suspect] : suspects_) numbers.push_back(number);
    ASSIGN(const std::vector<InodeRow> rows, examiner_.tables.inodes(numbers));
    for (const InodeRow& now : rows) TRY(judge(suspects_.at(now.number), now));
    // Last, since this changes directories that are suspects too.
    return remove_bad_entries();
  }

 private:
  struct BadEntry {
    Name name;
    Flaw flaw;
    std::string detail;
  };

  Status read_suspects() {
    const auto is_live = [](const InodeRow& row) { return row.state == InodeRow::State::kLive; };
    return examiner_.read_all(
        buckets_, is_live,
        [this](const Version& version) -> Status {
          Suspect& suspect = suspects_[version.row.number] = {version.row};
          const bool has_type = fs::is_link_type(fs::link_type_of(version.inode.attributes.mode));
          if (version.fault || (!has_type && !examiner_.is_top(version.row.number))) return {};
          suspect.attributes = version.inode.attributes;
          return {};
        },
        {});
  }

  Status collect_names() {
    std::vector<Name> found;
    bool is_whole = false;
    const auto list = [&](const Version& version) -> Status {
      found.clear();
      is_whole = !version.fault;
      if (!version.is_directory()) return {};
      ASSIGN(const auto fault, examiner_.list(version, [&](std::string_view text, fs::Link link) {
        if (!buckets_.has(link.inode)) return;
        found.push_back({version.row.number, version.row.idata.filegroup, std::string(text), link});
      }));
      is_whole = !fault;
      return {};
    };
    const auto keep = [&](const InodeRow& row, Examiner::Outcome outcome) -> Status {
      if (outcome == Examiner::Outcome::kGone) return {};
      if (outcome == Examiner::Outcome::kBusy || !is_whole) unlisted_.insert(row.idata.filegroup);
      if (outcome == Examiner::Outcome::kBusy) return {};
      for (Name& name : found) suspects_[name.link.inode].names.push_back(std::move(name));
      return {};
    };
    const auto may_be_directory = [this](const InodeRow& row) {
      return checking_.directories.may_be_directory(row);
    };
    return examiner_.read_all({}, may_be_directory, list, keep);
  }

  bool is_moving(FilegroupId id) const {
    const Filegroup* const filegroup = examiner_.find_filegroup(id);
    return filegroup == nullptr || filegroup->source != FilegroupId{} || moving_.contains(id);
  }

  Status judge(const Suspect& suspect, const InodeRow& now) {
    if (now.state == InodeRow::State::kHidden) return {};
    if (now.state != InodeRow::State::kLive) {
      // An entry that is still there afterwards dangles, since no number is used twice.
      for (const Name& name : suspect.names) unconfirmed_[name.directory].emplace(name.text, name);
      return {};
    }
    if (!suspect.attributes) return {};
    if (now.idata != suspect.row.idata) {
      checking_.skip("the names of inodes that changed while they were being counted");
      return {};
    }
    const FilegroupId id = now.idata.filegroup;
    if (examiner_.find_filegroup(id) == nullptr) return {};
    if (is_moving(id) || unlisted_.contains(id)) {
      checking_.skip(fmt::format(
          "link counts and nameless inodes in {}, where {}", examiner_.name_of(id),
          is_moving(id) ? "a new share is being made" : "an inode or a directory cannot be read"));
      return {};
    }
    std::vector<Name> names;
    for (const Name& name : suspect.names) {
      const char* const objection = objection_to(name, suspect);
      if (objection == nullptr) {
        names.push_back(name);
      } else if (!is_moving(name.filegroup)) {
        bad_.push_back({name, Flaw::kMalformed, objection});
      }
    }
    const bool has_one_name = S_ISDIR(suspect.attributes->mode) || examiner_.is_top(now.number);
    return has_one_name ? judge_parent(suspect, names) : judge_link_count(suspect, names.size());
  }

  // Null if the entry may name the inode.
  const char* objection_to(const Name& name, const Suspect& suspect) const {
    const Filegroup& filegroup = *examiner_.find_filegroup(suspect.row.idata.filegroup);
    if (name.link.type != fs::link_type_of(suspect.attributes->mode)) {
      return "the entry's type is not that of its inode";
    }
    if (filegroup.top != suspect.row.number) {
      return name.filegroup == filegroup.id ? nullptr : "the entry names an inode of another share";
    }
    const bool may_have_name =
        filegroup.kind == FilegroupKind::kShare && filegroup.name != kMainShare;
    return may_have_name && name.filegroup != filegroup.id ? nullptr
                                                           : "the entry names a top inode";
  }

  Status judge_link_count(const Suspect& suspect, size_t names) {
    if (names == 0) return report_nameless(suspect.row, "no directory names it");
    if (names == suspect.attributes->links) return {};
    const std::string detail =
        fmt::format("it counts {} links, and has {} names", suspect.attributes->links, names);
    return checking_.found(checking_.problem(Flaw::kWrongLinkCount, suspect.row, detail), [&] {
      return checking_.surgeon.edit_attributes(
          suspect.row, [&](Attributes& edited) { edited.links = static_cast<uint32_t>(names); });
    });
  }

  Status report_nameless(const InodeRow& row, const char* why) {
    return checking_.found(checking_.problem(Flaw::kNameless, row, why),
                           [&] { return checking_.surgeon.rehome(row); });
  }

  Status judge_parent(const Suspect& suspect, std::vector<Name>& names) {
    const InodeRow& row = suspect.row;
    const InodeNumber parent = suspect.attributes->parent;
    std::stable_partition(names.begin(), names.end(),
                          [&](const Name& name) { return name.directory == parent; });
    const bool is_top = examiner_.is_top(row.number);
    if (is_top && (names.empty() || names.front().directory != parent)) {
      // Its proper name may lie where this user cannot see it.
      ASSIGN(const InodeRow above, examiner_.tables.inode(parent));
      if (above.state == InodeRow::State::kHidden || !unlisted_.empty()) return {};
    }
    const Name* kept = nullptr;
    for (const Name& name : names) {
      ASSIGN(const bool is_circle,
             kept != nullptr ? Result<bool>(false) : lies_under(name.directory, row.number));
      if (kept == nullptr && !is_circle) {
        kept = &name;
        continue;
      }
      bad_.push_back({name, Flaw::kWrongParent,
                      is_circle ? "the entry makes a directory its own ancestor"
                                : "the entry is a second name of a directory or a share"});
    }
    if (kept != nullptr && kept->directory == parent) return {};
    if (kept != nullptr) {
      TRY(report_wrong_parent(suspect, kept->directory));
    } else if (!is_top) {
      TRY(report_nameless(row, "no path from the top of its share leads to it"));
    }
    // The next search for a circle must see this.
    return checking_.options.repair ? checking_.surgeon.settle() : Status();
  }

  Status report_wrong_parent(const Suspect& suspect, InodeNumber directory) {
    const std::string detail = fmt::format("it gives inode {} as its parent, and is named in {}",
                                           raw(suspect.attributes->parent), raw(directory));
    return checking_.found(checking_.problem(Flaw::kWrongParent, suspect.row, detail), [&] {
      return checking_.surgeon.edit_attributes(
          suspect.row, [&](Attributes& edited) { edited.parent = directory; });
    });
  }

  // True only if the whole chain of parents stood still.
  Result<bool> lies_under(InodeNumber directory, InodeNumber ancestor) {
    std::map<InodeNumber, Idata> chain;
    while (directory != ancestor) {
      std::optional<InodeNumber> parent;
      if (chain.contains(directory)) return false;
      TRY(examiner_.read(directory, [&](const Version& version) -> Status {
        chain[directory] = version.row.idata;
        parent =
            version.is_directory() ? std::optional(version.inode.attributes.parent) : std::nullopt;
        return {};
      }));
      if (!parent) return false;
      directory = *parent;
    }
    chain[ancestor] = suspects_.at(ancestor).row.idata;
    for (const auto& [number, idata] : chain) {
      ASSIGN(const InodeRow now, examiner_.tables.inode(number));
      if (now.idata != idata) return false;
    }
    return true;
  }

  Status remove_bad_entries() {
    for (const auto& directory : unconfirmed_) {
      const auto& names = directory.second;
      std::vector<Name> left;
      ASSIGN(const auto outcome,
             examiner_.read(directory.first, [&](const Version& version) -> Status {
               left.clear();
               if (!version.is_directory()) return {};
               TRY(examiner_.list(version, [&](std::string_view text, fs::Link link) {
                 const auto name = names.find(text);
                 if (name != names.end() && name->second.link == link) left.push_back(name->second);
               }));
               return {};
             }));
      if (outcome != Examiner::Outcome::kRead) continue;
      for (Name& name : left) {
        bad_.push_back(
            {std::move(name), Flaw::kDanglingEntry, "the entry names an inode that is gone"});
      }
    }
    for (const BadEntry& entry : bad_) {
      const Name& name = entry.name;
      Problem problem{
          entry.flaw, name.link.inode, examiner_.name_of(name.filegroup), {}, entry.detail};
      if (checking_.report.problems.size() < kMaxListed) {
        ASSIGN(problem.path, checking_.paths.of_entry(name.directory, name.text));
      }
      TRY(checking_.found(std::move(problem), [&] {
        return checking_.surgeon.remove_entry(name.directory, name.filegroup, name.text, name.link);
      }));
    }
    return {};
  }

  Checking& checking_;
  Examiner& examiner_;
  const BucketSet& buckets_;
  std::map<InodeNumber, Suspect> suspects_;
  std::set<FilegroupId> moving_;
  std::set<FilegroupId> unlisted_;  // some names there may have been missed
  std::map<InodeNumber, std::map<std::string, Name, std::less<>>> unconfirmed_;  // by directory
  std::vector<BadEntry> bad_;
};

}  // namespace

Status check_names(Checking& checking) {
  for (const Balance::Batch& batch : checking.names.batches(kNamesPerCensus)) {
    TRY(Census(checking, batch.buckets).run());
    if (checking.options.repair) TRY(checking.surgeon.settle());
  }
  return {};
}

}  // namespace safius::fsck
