#include "tools/fsck/fsck.h"

#include <algorithm>

#include "common/text.h"
#include "common/wire/repair.pb.h"
#include "tools/fsck/checking.h"

namespace safius::fsck {
namespace {

// After any other error, later repairs would fail too.
bool is_refusal(Errc code) {
  return code != Errc::kUnavailable && code != Errc::kInterrupted && code != Errc::kIo &&
         code != Errc::kRolledBack && code != Errc::kReadOnly;
}

Status sweep_ended_filegroups(Checking& checking) {
  LhashClient& lhashd = checking.examiner.fileserver.lhashd;
  if (lhashd.user() != kAdministrator) return {};
  repair::SweepCall call;
  call.set_repair(checking.options.repair);
  repair::SweepReply swept;
  TRY(lhashd.call(repair::SWEEP, call, swept));
  if (swept.inodes() == 0 && swept.blocks() == 0) return {};
  const std::string detail = fmt::format(
      "shares, volumes or fileservers that have ended left {} inodes and {} blocks ({})",
      swept.inodes(), swept.blocks(), format_size(swept.bytes()));
  return checking.found({.flaw = Flaw::kLeak, .detail = detail}, [&]() -> Status {
    checking.report.freed_blocks += swept.blocks();
    checking.report.freed_bytes += swept.bytes();
    return {};
  });
}

// The path of an inode that a repair has deleted comes from the entry that was left dangling.
Status fill_in_paths(Checking& checking) {
  std::map<InodeNumber, std::string> known;
  std::set<InodeNumber> wanted;
  for (const Problem& problem : checking.report.problems) {
    if (!problem.path.empty() && problem.flaw == Flaw::kDanglingEntry) {
      known[problem.inode] = problem.path;
    } else if (problem.path.empty() && problem.inode != InodeNumber{}) {
      wanted.insert(problem.inode);
    }
  }
  ASSIGN(auto paths, checking.paths.of_inodes(wanted, [&](const InodeRow& row) {
    return checking.directories.may_be_directory(row);
  }));
  paths.merge(known);
  for (Problem& problem : checking.report.problems) {
    const auto path = paths.find(problem.inode);
    if (problem.path.empty() && path != paths.end()) problem.path = path->second;
  }
  return {};
}

// Each stage may leave work for the later ones: a deleted inode has an entry, and has blocks.
Status run_stages(Checking& checking) {
  TRY(checking.examiner.tables.catch_up());
  if (checking.options.repair) TRY(checking.call_roll({}));
  for (const auto stage : {sweep_ended_filegroups, survey_inodes, check_names, check_blocks}) {
    TRY(stage(checking));
    if (checking.options.repair) TRY(checking.surgeon.settle());
  }
  return fill_in_paths(checking);
}

}  // namespace

void Balance::add(InodeNumber inode, ByteView item, int64_t count) {
  Bucket& bucket = buckets_[bucket_of(inode)];
  bucket.sum += (siphash(key_, item) | 1) * static_cast<uint64_t>(count);
  if (bucket.items < UINT32_MAX) ++bucket.items;
}

std::vector<Balance::Batch> Balance::batches(uint64_t most_items) const {
  std::vector<Batch> all;
  for (size_t i = 0; i < buckets_.size(); ++i) {
    const Bucket& bucket = buckets_[i];
    if (bucket.sum == 0 && !bucket.is_suspect) continue;
    if (all.empty() || all.back().items + bucket.items > most_items) all.emplace_back();
    all.back().buckets.add(i);
    all.back().items += bucket.items;
  }
  return all;
}

std::optional<size_t> DirectoryIndex::index_of(InodeNumber inode) const {
  const auto found =
      std::lower_bound(parents_.begin(), parents_.end(), std::pair(inode, InodeNumber{}));
  if (found == parents_.end() || found->first != inode) return std::nullopt;
  return found - parents_.begin();
}

bool DirectoryIndex::may_be_directory(const InodeRow& row) const {
  if (row.state != InodeRow::State::kLive) return false;
  const auto last = last_seen_.find(creator_of(row.number));
  return last == last_seen_.end() || row.number > last->second || index_of(row.number);
}

std::vector<InodeNumber> DirectoryIndex::find_circles() const {
  std::vector<InodeNumber> circles;
  std::vector<size_t> reached_from(parents_.size(), SIZE_MAX);
  for (size_t start = 0; start < parents_.size(); ++start) {
    std::optional<size_t> at = start;
    for (; at && reached_from[*at] == SIZE_MAX; at = index_of(parents_[*at].second)) {
      reached_from[*at] = start;
    }
    if (at && reached_from[*at] == start) circles.push_back(parents_[*at].first);
  }
  return circles;
}

Checking::Checking(Examiner& its_examiner, const Options& its_options)
    : examiner(its_examiner),
      options(its_options),
      surgeon(examiner),
      paths(examiner),
      report{.filegroups = examiner.filegroups.size()},
      blocks(examiner.fileserver.env.random),
      names(examiner.fileserver.env.random) {}

Status Checking::found(Problem problem, const std::function<Status()>& repair) {
  if (options.repair && repair) {
    Status repaired = repair();
    if (!repaired && !is_refusal(repaired.error().code)) return repaired;
    if (!repaired) problem.detail += "; not repaired: " + repaired.error().message;
    problem.is_repaired = repaired.has_value();
  }
  ++report.found;
  report.repaired += problem.is_repaired ? 1 : 0;
  if (report.problems.size() < kMaxListed) report.problems.push_back(std::move(problem));
  return {};
}

Problem Checking::problem(Flaw flaw, const InodeRow& row, std::string detail) const {
  return {flaw, row.number, examiner.name_of(row.idata.filegroup), {}, std::move(detail)};
}

void Checking::skip(std::string why) {
  std::vector<std::string>& skipped = report.skipped;
  if (skipped.size() >= kMaxListed) return;
  if (std::find(skipped.begin(), skipped.end(), why) == skipped.end()) {
    skipped.push_back(std::move(why));
  }
}

void Checking::skip_busy(const InodeRow& row) {
  skip(describe_place(examiner.name_of(row.idata.filegroup), examiner.is_top(row.number) ? "/" : "",
                      row.number) +
       " is in use, and changes faster than it can be read");
}

Result<Roll> Checking::call_roll(const std::set<FilegroupId>& filegroups) {
  ASSIGN(Roll roll, examiner.tables.call_roll(filegroups, options.repair));
  report.barred.insert(report.barred.end(), roll.barred.begin(), roll.barred.end());
  if (roll.deleted_orphans == 0) return roll;
  TRY(found(
      {.flaw = Flaw::kAbandonedOrphan,
       .detail = fmt::format("fileservers that never came back had yet to free {} deleted files",
                             roll.deleted_orphans)},
      [] { return Status(); }));
  return roll;
}

std::string block_item(InodeNumber inode, const Address& address, uint32_t size) {
  return ByteWriter(BlockRef::kEncodedBytes).put(inode).put(address).put(size).take();
}

std::string_view name_of(Flaw flaw) {
  constexpr std::array<std::string_view, raw(Flaw::kWrongAllocatedSize) + 1> kNames = {
      "dangling-pointer",    "written-off",    "unreadable", "malformed",        "leak",
      "abandoned-orphan",    "dangling-entry", "nameless",   "wrong-link-count", "wrong-parent",
      "wrong-allocated-size"};
  return kNames.at(raw(flaw));
}

Result<Report> check(const Env& env, const Profile& profile, const Options& options) {
  Report report;
  const auto outcome = Examiner::run(env, profile, "fsck", [&](Examiner& examiner) -> Status {
    Checking checking(examiner, options);
    TRY(run_stages(checking));
    report = std::move(checking.report);
    return {};
  });
  TRY(outcome);
  return report;
}

std::string to_text(const Report& report) {
  std::string text;
  for (const std::string& mount : report.barred) text += fmt::format("barred: {}\n", mount);
  for (const Problem& problem : report.problems) {
    const bool has_place = problem.inode != InodeNumber{} || !problem.path.empty();
    text += fmt::format(
        "{}{}: {}{}\n", problem.is_repaired ? "repaired " : "", name_of(problem.flaw),
        has_place ? describe_place(problem.filegroup, problem.path, problem.inode) + ": " : "",
        problem.detail);
  }
  if (report.found > report.problems.size()) {
    text += fmt::format("and {} more problems\n", report.found - report.problems.size());
  }
  for (const std::string& why : report.skipped) text += fmt::format("skipped: {}\n", why);
  text += fmt::format("Checked {} shares and volumes, {} inodes and {} blocks: ", report.filegroups,
                      report.inodes, report.blocks);
  text += report.found == 0
              ? "no damage.\n"
              : fmt::format("{} problems, {} repaired.\n", report.found, report.repaired);
  if (report.freed_blocks == 0) return text;
  return text +
         fmt::format("Freed {} blocks ({}). `safius-admin gc` returns the space to the disk.\n",
                     report.freed_blocks, format_size(report.freed_bytes));
}

}  // namespace safius::fsck
