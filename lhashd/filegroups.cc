#include "lhashd/filegroups.h"

#include "common/limits.h"
#include "common/log.h"
#include "common/text.h"

namespace safius::lhashd {
namespace {

constexpr std::string_view kMainName = "main";
constexpr size_t kMaxWrappedKeyBytes = 256;
constexpr int kFilegroupsPerPage = 256;

std::string name_key(std::string_view name) { return key_of(Table::kNames).append(name); }

// The id keeps a name's new filegroup apart from an old one that is not yet forgotten.
std::string membership_key(UserId user, std::string_view name, FilegroupId filegroup) {
  ByteWriter writer;
  writer.put(Table::kMemberships).put(user).append(name).put(uint8_t{0}).put(filegroup);
  return writer.take();
}

FilegroupId id_in(const NumberRow& row) { return FilegroupId{static_cast<uint32_t>(row.value)}; }
std::string row_naming(FilegroupId id) { return encode_row(NumberRow{raw(id)}); }

Result<std::optional<FilegroupId>> find_id(Journal& journal, const std::string& key) {
  ASSIGN(const auto row, find_row<NumberRow>(journal, key));
  if (!row) return std::nullopt;
  return id_in(*row);
}

Result<std::optional<FilegroupRow>> find_filegroup(Journal& journal, FilegroupId id) {
  return find_row<FilegroupRow>(journal, key_of(Table::kFilegroups, id));
}

lhash::Filegroup summarise(Core& core, FilegroupId id, const FilegroupRow& row, Access access) {
  lhash::Filegroup out;
  out.set_id(raw(id));
  out.set_name(row.name);
  out.set_kind(static_cast<lhash::FilegroupKind>(row.kind));
  out.set_owner(raw(row.owner));
  out.set_top_inode(raw(row.top));
  out.set_access(raw(access));
  out.set_key_epoch(row.key_epoch);
  const std::lock_guard lock(core.mutex);
  if (const auto holding = core.locks.holder_of(row.top)) {
    out.set_holder(describe(core.mounts.at(holding->mount)));
    out.set_held_exclusively(holding->mode == LockMode::kExclusive);
  }
  return out;
}

Result<lhash::Filegroup> with_keys(Core& core, FilegroupId id, const FilegroupRow& row,
                                   UserId user) {
  const Access access = core.rules.access(id, user);
  ASSIGN(auto member, find_row<MemberRow>(core.journal, key_of(Table::kMembers, id, user)));
  if (access < Access::kRead || !member) {
    return fail(Errc::kDenied, "you may not read filegroup {}; ask its owner to share it", raw(id));
  }
  lhash::Filegroup out = summarise(core, id, row, access);
  out.set_key_commitment(row.key_commitment.str());
  out.set_wrapped_key(std::move(member->wrapped_key));
  return out;
}

Status check_kind(lhash::FilegroupKind kind) {
  if (lhash::FilegroupKind_IsValid(kind)) return {};
  return fail(Errc::kUnsupported, "unknown kind of filegroup {}", static_cast<int>(kind));
}

Result<FilegroupRow> parse_filegroup(const Mount& mount, const lhash::CreateFilegroupCall& call) {
  TRY(check_kind(call.kind()));
  TRY(check_name(call.kind() == lhash::VOLUME ? "volume" : "share", call.name()));
  if (call.name() == kMainName && mount.row.user != kAdministrator) {
    return fail(Errc::kDenied, "only the administrator may make {}", quote(kMainName));
  }
  const auto commitment = Digest::parse(call.key_commitment());
  if (!commitment || call.wrapped_key().empty() ||
      call.wrapped_key().size() > kMaxWrappedKeyBytes) {
    return fail(Errc::kInvalid, "a filegroup needs a key commitment and a wrapped key");
  }
  const InodeNumber top{call.top_inode()};
  if (creator_of(top) != mount.id) {
    return fail(Errc::kDenied, "inode number {:#x} belongs to another mount", raw(top));
  }
  return FilegroupRow{.kind = static_cast<uint8_t>(call.kind()),
                      .owner = mount.row.user,
                      .top = top,
                      .key_commitment = *commitment,
                      .name = call.name()};
}

// The filegroup that an earlier sending of the same call made, if there was one.
Result<std::optional<FilegroupId>> find_repeat(Journal& journal, MountId mount,
                                               const FilegroupRow& wanted) {
  ASSIGN(const auto topless, find_id(journal, key_of(Table::kTopless, mount, wanted.top)));
  if (topless) return topless;
  ASSIGN(const auto named, find_id(journal, name_key(wanted.name)));
  if (!named) return std::nullopt;
  ASSIGN(const auto row, read_row<FilegroupRow>(journal, key_of(Table::kFilegroups, *named)));
  if (row.top == wanted.top) return named;
  return fail(Errc::kExists, "a share or volume named {} exists; choose another name",
              quote(wanted.name));
}

Result<FilegroupId> make_filegroup(Core& core, const Mount& mount, FilegroupRow row,
                                   const std::string& wrapped_key) {
  const std::lock_guard lock(core.filegroup_mutex);
  ASSIGN(const auto repeat, find_repeat(core.journal, mount.id, row));
  if (repeat) return *repeat;
  if (static_cast<uint32_t>(raw(row.top)) < mount.progress.next_counter) {
    return fail(Errc::kInvalid, "inode number {:#x} is not above those already committed",
                raw(row.top));
  }
  ASSIGN(const auto last, read_row<NumberRow>(core.journal, key_of(Table::kLastFilegroup)));
  if (last.value >= UINT32_MAX) {
    return fail(Errc::kLimit, "this site has used up its filegroup numbers");
  }
  const FilegroupId id = id_in({last.value + 1});
  row.first_rule = core.rules.incarnation() + 1;
  Batch batch;
  batch.put(key_of(Table::kLastFilegroup), row_naming(id));
  batch.put(key_of(Table::kFilegroups, id), encode_row(row));
  batch.put(key_of(Table::kMembers, id, row.owner), encode_row(MemberRow{1, wrapped_key}));
  batch.put(membership_key(row.owner, row.name, id), row_naming(id));
  batch.put(name_key(row.name), row_naming(id));
  batch.put(key_of(Table::kTopless, mount.id, row.top), row_naming(id));
  TRY(core.rules.change({RuleEdit::set_access(id, row.owner, Access::kOwn)}, batch));
  core.sender.wake();
  log::info("{} made filegroup {}, {}", mount.user_name, raw(id), quote(row.name));
  return id;
}

Status forget_filegroup(Core& core, FilegroupId id, const std::string& topless_key) {
  const std::lock_guard lock(core.filegroup_mutex);
  ASSIGN(const auto row, read_row<FilegroupRow>(core.journal, key_of(Table::kFilegroups, id)));
  Batch batch;
  batch.erase(topless_key);
  batch.erase(key_of(Table::kFilegroups, id));
  if (row.state == TopState::kAwaited) batch.erase(name_key(row.name));
  std::vector<RuleEdit> edits;
  const std::string members = key_of(Table::kMembers, id);
  TRY(core.journal.scan(members, members, [&](std::string_view key, std::string_view) {
    const auto user = last_part_of<UserId>(key);
    batch.erase(std::string(key));
    batch.erase(membership_key(user, row.name, id));
    edits.push_back(RuleEdit::set_access(id, user, Access::kNone));
    return true;
  }));
  TRY(core.rules.change(std::move(edits), batch));
  core.sender.wake();
  return {};
}

}  // namespace

Status create_filegroup(Core& core, Connection& connection, uint32_t id,
                        const lhash::CreateFilegroupCall& call) {
  ASSIGN(const BusyMount mount, BusyMount::acquire(core, connection));
  ASSIGN(FilegroupRow wanted, parse_filegroup(*mount, call));
  ASSIGN(const FilegroupId made, make_filegroup(core, *mount, wanted, call.wrapped_key()));
  ASSIGN(const auto row, read_row<FilegroupRow>(core.journal, key_of(Table::kFilegroups, made)));
  ASSIGN(auto reply, with_keys(core, made, row, mount->row.user));
  return core.sender.when_granted(
      row.first_rule, [link = connection.link, id, reply = std::move(reply)](const Status& status) {
        if (!status) return link->post_error(lhash::CREATE_FILEGROUP, id, status.error());
        link->post_reply(lhash::CREATE_FILEGROUP, id, reply);
      });
}

Result<lhash::Filegroup> get_filegroup(Core& core, UserId user,
                                       const lhash::GetFilegroupCall& call) {
  if (const FilegroupId id{call.id()}; id != FilegroupId{}) {
    ASSIGN(const auto row, find_filegroup(core.journal, id));
    if (!row) return fail(Errc::kNotFound, "there is no filegroup {}", raw(id));
    return with_keys(core, id, *row, user);
  }
  ASSIGN(const auto id, find_id(core.journal, name_key(call.name())));
  ASSIGN(const auto row, find_filegroup(core.journal, id.value_or(FilegroupId{})));
  if (!id || !row || row->state != TopState::kLive) {
    return fail(Errc::kNotFound, "there is no share or volume named {}", quote(call.name()));
  }
  return with_keys(core, *id, *row, user);
}

Result<lhash::ListFilegroupsReply> list_filegroups(Core& core, UserId user,
                                                   const lhash::ListFilegroupsCall& call) {
  TRY(check_kind(call.kind()));
  lhash::ListFilegroupsReply reply;
  const std::string prefix = key_of(Table::kMemberships, user);
  const auto visit = [&](std::string_view key, std::string_view) -> Result<bool> {
    const auto id = last_part_of<FilegroupId>(key);
    ASSIGN(const auto row, find_filegroup(core.journal, id));
    if (!row || row->state != TopState::kLive || row->kind != call.kind()) return true;
    const Access access = core.rules.access(id, user);
    if (access < Access::kRead) return true;
    reply.set_more(reply.filegroups_size() == kFilegroupsPerPage);
    if (!reply.more()) *reply.add_filegroups() = summarise(core, id, *row, access);
    return !reply.more();
  };
  TRY(core.journal.scan(prefix, prefix + call.after_name() + '\x01', visit));
  return reply;
}

Status follow_top_inode(MountId mount, const InodeChange& change, FilegroupRow row, Batch& batch) {
  const TopState state = change.state == InodeState::kLive ? TopState::kLive : TopState::kGone;
  if (state == row.state) return {};
  if (row.state == TopState::kGone) {
    return fail(Errc::kInvalid, "the top inode of the removed filegroup {} cannot come back",
                raw(change.filegroup));
  }
  const std::string topless = key_of(Table::kTopless, mount, row.top);
  if (state == TopState::kLive) {
    batch.erase(topless);
  } else {
    batch.put(topless, row_naming(change.filegroup));
    batch.erase(name_key(row.name));
  }
  row.state = state;
  batch.put(key_of(Table::kFilegroups, change.filegroup), encode_row(row));
  return {};
}

Status forget_topless_filegroups(Core& core, MountId mount) {
  const std::string prefix = key_of(Table::kTopless, mount);
  std::vector<std::pair<std::string, FilegroupId>> topless;
  TRY(core.journal.scan(prefix, prefix,
                        [&](std::string_view key, std::string_view value) -> Result<bool> {
                          ASSIGN(const auto row, decode_row<NumberRow>(key, value));
                          topless.emplace_back(key, id_in(row));
                          return true;
                        }));
  for (const auto& [key, id] : topless) TRY(forget_filegroup(core, id, key));
  return {};
}

}  // namespace safius::lhashd
