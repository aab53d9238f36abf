#include "lhashd/filegroups.h"

#include "common/limits.h"
#include "common/log.h"
#include "common/text.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/snapshots.h"
#include "lhashd/expiry.h"
#include "lhashd/wraps.h"

namespace safius::lhashd {
namespace {

constexpr std::string_view kMainName = "main";
constexpr uint32_t kEarlierKeysPerReply = 1024;
constexpr int kFilegroupsPerPage = 256;

std::string name_key(std::string_view name) { return key_of(Table::kNames).append(name); }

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

Result<lhash::Filegroup> summarise(Core& core, FilegroupId id, const FilegroupRow& row,
                                   Access access) {
  lhash::Filegroup out;
  out.set_id(raw(id));
  out.set_name(row.name);
  out.set_kind(static_cast<lhash::FilegroupKind>(row.kind));
  out.set_owner(raw(row.owner));
  out.set_top_inode(raw(row.top));
  out.set_access(raw(access));
  out.set_key_epoch(row.key_epoch);
  out.set_has_epoch_ended(row.has_epoch_ended);
  out.set_source(raw(row.source));
  out.set_codec(static_cast<lhash::Codec>(row.codec));
  ASSIGN(UserRow owner, read_user(core.journal, row.owner));
  out.set_owner_name(std::move(owner.name));
  const std::lock_guard lock(core.mutex);
  if (const auto holding = core.locks.holder_of(row.top)) {
    out.set_holder(describe(core.mounts.at(holding->mount)));
    out.set_held_exclusively(holding->mode == LockMode::kExclusive);
  }
  return out;
}

// The key of an epoch is in the row of the next.
Status add_earlier_keys(Journal& journal, const lhash::GetFilegroupCall& call,
                        lhash::Filegroup& out) {
  uint32_t next = out.key_epoch();
  if (call.below_epoch() != 0) next = std::min(next, call.below_epoch());
  for (uint32_t count = 0; next - 1 > call.known_epoch() && count < kEarlierKeysPerReply; ++count) {
    ASSIGN(EpochRow row, read_row<EpochRow>(journal, key_of(Table::kEpochs, out.id(), next--)));
    out.add_earlier_keys(std::move(row.earlier_key));
  }
  return {};
}

Access use_on(Core& core, const Connection& connection, FilegroupId id, UserId user) {
  const std::lock_guard lock(core.mutex);
  const auto mount = attached_mount(connection);
  return mount ? use_filegroup(core, (*mount)->id, id) : core.rules.access(id, user);
}

Result<lhash::Filegroup> with_keys(Core& core, const Connection& connection, FilegroupId id,
                                   UserId user, const lhash::GetFilegroupCall& call) {
  const Access access = use_on(core, connection, id, user);
  ASSIGN(KeyedFilegroup found, read_with_wrap(core.journal, id, connection.link->key()));
  // A removal in between may have erased the wrap, or ended the epoch.
  if (std::min(access, core.rules.access(id, user)) < Access::kRead) return not_a_reader(id);
  if (!found.wrap) {
    return fail(Errc::kDenied,
                "the key of {} was never wrapped to this key; on a trusted host, run `safius "
                "fileserver trust` again, and otherwise ask its owner to rotate it",
                quote(found.row.name));
  }
  ASSIGN(lhash::Filegroup out, summarise(core, id, found.row, access));
  out.set_key_commitment(found.row.key_commitment.str());
  out.set_wrapped_key(std::move(*found.wrap));
  TRY(add_earlier_keys(core.journal, call, out));
  return out;
}

Status check_kind(lhash::FilegroupKind kind) {
  if (lhash::FilegroupKind_IsValid(kind)) return {};
  return fail(Errc::kUnsupported, "unknown kind of filegroup {}", static_cast<int>(kind));
}

Result<uint8_t> checked_codec(lhash::Codec codec) {
  if (lhash::Codec_IsValid(codec)) return static_cast<uint8_t>(codec);
  return fail(Errc::kUnsupported, "unknown codec {}", static_cast<int>(codec));
}

Result<FilegroupRow> parse_filegroup(const Mount& mount, const lhash::CreateFilegroupCall& call) {
  TRY(check_kind(call.kind()));
  TRY(check_name(call.kind() == lhash::VOLUME ? "volume" : "share", call.name()));
  if (call.name() == kMainName && mount.row.user != kAdministrator) {
    return fail(Errc::kDenied, "only the administrator may make {}", quote(kMainName));
  }
  const auto commitment = Digest::parse(call.key_commitment());
  if (!commitment || call.wrapped_key().empty()) {
    return fail(Errc::kInvalid, "a filegroup needs a key commitment and a wrapped key");
  }
  const InodeNumber top{call.top_inode()};
  if (call.source() == 0 && creator_of(top) != mount.id) {
    return fail(Errc::kDenied, "inode number {:#x} belongs to another mount", raw(top));
  }
  ASSIGN(const uint8_t codec, checked_codec(call.codec()));
  return FilegroupRow{.kind = static_cast<uint8_t>(call.kind()),
                      .owner = mount.row.user,
                      .top = top,
                      .key_commitment = *commitment,
                      .source = FilegroupId{call.source()},
                      .codec = codec,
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
  if (row.top == wanted.top && row.owner == wanted.owner) return named;
  return fail(Errc::kExists, "a share or volume named {} exists; choose another name",
              quote(wanted.name));
}

Status check_source(Core& core, const FilegroupRow& wanted) {
  ASSIGN(const auto source, find_filegroup(core.journal, wanted.source));
  if (!source || core.rules.access(wanted.source, wanted.owner) < Access::kWrite) {
    return fail(Errc::kDenied, "you may not write to filegroup {}, so cannot share a part of it",
                raw(wanted.source));
  }
  if (source->kind != lhash::SHARE || wanted.kind != lhash::SHARE) {
    return fail(Errc::kInvalid, "inodes move only from a share to a share");
  }
  if (source->top == wanted.top) {
    return fail(Errc::kExists, "inode {:#x} is the top of the share {} already", raw(wanted.top),
                quote(source->name));
  }
  ASSIGN(const auto top, find_row<InodeRow>(core.journal, key_of(Table::kInodes, wanted.top)));
  if (top && core.rules.access(top->idata.filegroup, wanted.owner) < Access::kWrite) {
    return fail(Errc::kDenied, "you may not write to filegroup {}, so cannot share a part of it",
                raw(top->idata.filegroup));
  }
  if (!top || top->idata.filegroup != wanted.source || top->orphan_of != MountId{}) {
    return fail(Errc::kStale, "inode {:#x} is not a live inode of {}", raw(wanted.top),
                quote(source->name));
  }
  ASSIGN(const auto rival, find_id(core.journal, key_of(Table::kUnmovedTops, wanted.top)));
  if (!rival) return {};
  ASSIGN(const auto other, read_filegroup(core.journal, *rival));
  return fail(Errc::kBusy, "inode {:#x} is becoming the share {}; its owner must finish that",
              raw(wanted.top), quote(other.name));
}

Status check_top(Core& core, const Mount& mount, const FilegroupRow& wanted) {
  if (wanted.source != FilegroupId{}) return check_source(core, wanted);
  if (static_cast<uint32_t>(raw(wanted.top)) >= mount.progress.next_counter) return {};
  return fail(Errc::kInvalid, "inode number {:#x} is not above those already committed",
              raw(wanted.top));
}

Result<WrapSet> wraps_in(const Mount& mount, const lhash::CreateFilegroupCall& call) {
  if (call.other_recipient_keys_size() != call.other_wrapped_keys_size()) {
    return fail(Errc::kInvalid, "each recipient needs one wrapped key");
  }
  WrapSet wraps;
  TRY(wraps.add(mount.row.key.str(), call.wrapped_key()));
  for (int i = 0; i < call.other_recipient_keys_size(); ++i) {
    TRY(wraps.add(call.other_recipient_keys(i), call.other_wrapped_keys(i)));
  }
  return wraps;
}

Result<FilegroupId> make_filegroup(Core& core, const Mount& mount, FilegroupRow row,
                                   const WrapSet& wraps) {
  ASSIGN(const auto lock, begin_amending(core));
  ASSIGN(const auto repeat, find_repeat(core.journal, mount.id, row));
  if (repeat) return *repeat;
  TRY(check_top(core, mount, row));
  TRY(wraps.check_recipients(core.journal, {row.owner}));
  ASSIGN(const auto last, read_row<NumberRow>(core.journal, key_of(Table::kLastFilegroup)));
  if (last.value >= UINT32_MAX) {
    return fail(Errc::kLimit, "this site has used up its filegroup numbers");
  }
  const FilegroupId id = id_in({last.value + 1});
  row.first_rule = core.rules.incarnation() + 1;
  Amendment change(core);
  if (row.source == FilegroupId{}) {
    change.batch.put(key_of(Table::kTopless, mount.id, row.top), row_naming(id));
  } else {
    row.state = TopState::kLive;
    change.batch.put(key_of(Table::kUnmovedTops, row.top), row_naming(id));
  }
  change.batch.put(key_of(Table::kLastFilegroup), row_naming(id));
  change.batch.put(name_key(row.name), row_naming(id));
  change.add_filegroup(id, row);
  TRY(change.set_access(id, row.owner, Access::kOwn));
  TRY(wraps.put_epoch(change, id, row, {.starter = row.owner, .starter_key = mount.row.key}));
  TRY(change.apply());
  log::info("{} made filegroup {}, {}", mount.user_name, raw(id), quote(row.name));
  return id;
}

Status forget_filegroup(Core& core, FilegroupId id, const std::string& topless_key) {
  ASSIGN(const auto lock, begin_amending(core));
  ASSIGN(const auto row, read_row<FilegroupRow>(core.journal, key_of(Table::kFilegroups, id)));
  Amendment change(core);
  change.batch.erase(topless_key);
  if (row.state == TopState::kAwaited) change.batch.erase(name_key(row.name));
  if (row.state == TopState::kAwaited || !core.checkpointer->snapshots().keep(id, change.batch)) {
    TRY(change.erase_filegroup(id));
  }
  TRY(change.apply());
  return {};
}

}  // namespace

Status create_filegroup(Core& core, Connection& connection, uint32_t id,
                        const lhash::CreateFilegroupCall& call) {
  ASSIGN(const BusyMount mount, BusyMount::acquire(core, connection));
  ASSIGN(FilegroupRow wanted, parse_filegroup(*mount, call));
  ASSIGN(const WrapSet wraps, wraps_in(*mount, call));
  ASSIGN(const FilegroupId made, make_filegroup(core, *mount, wanted, wraps));
  ASSIGN(const auto row, read_row<FilegroupRow>(core.journal, key_of(Table::kFilegroups, made)));
  ASSIGN(auto reply, with_keys(core, connection, made, mount->row.user, {}));
  return core.sender.when_granted(
      row.first_rule, [link = connection.link, id, reply = std::move(reply)](const Status& status) {
        if (!status) return link->post_error(lhash::CREATE_FILEGROUP, id, status.error());
        link->post_reply(lhash::CREATE_FILEGROUP, id, reply);
      });
}

Result<lhash::Filegroup> get_filegroup(Core& core, const Connection& connection,
                                       const Caller& caller, const lhash::GetFilegroupCall& call) {
  if (const FilegroupId id{call.id()}; id != FilegroupId{}) {
    return with_keys(core, connection, id, caller.user, call);
  }
  ASSIGN(const auto id, find_id(core.journal, name_key(call.name())));
  ASSIGN(const auto row, find_filegroup(core.journal, id.value_or(FilegroupId{})));
  if (!id || !row || row->state != TopState::kLive) {
    return fail(Errc::kNotFound, "there is no share or volume named {}", quote(call.name()));
  }
  return with_keys(core, connection, *id, caller.user, call);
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
    if (reply.more()) return false;
    ASSIGN(*reply.add_filegroups(), summarise(core, id, *row, access));
    return true;
  };
  TRY(core.journal.scan(prefix, prefix + call.after_name() + '\x01', visit));
  return reply;
}

Status finish_move(Amendment& change, const Caller& caller, const lhash::FinishMoveCall& call) {
  const FilegroupId id{call.filegroup()};
  ASSIGN(FilegroupRow* const row, change.filegroup(id));
  if (row->owner != caller.user) return not_the_owner(id);
  ASSIGN(const auto awaiting, find_id(change.core.journal, key_of(Table::kUnmovedTops, row->top)));
  if (awaiting == id) {
    return fail(Errc::kInvalid, "the top inode of {} has yet to move", quote(row->name));
  }
  row->source = {};
  return {};
}

Status set_codec(Amendment& change, const Caller& caller, const lhash::SetCodecCall& call) {
  const FilegroupId id{call.filegroup()};
  ASSIGN(FilegroupRow* const row, change.filegroup(id));
  if (row->owner != caller.user) return not_the_owner(id);
  ASSIGN(row->codec, checked_codec(call.codec()));
  return change.disturb(id);
}

Result<bool> follow_unmoved_top(Journal& journal, const InodeChange& change, Batch& batch) {
  const std::string key = key_of(Table::kUnmovedTops, change.inode);
  ASSIGN(const auto id, find_id(journal, key));
  if (!id) return false;
  batch.erase(key);
  if (*id == change.filegroup) return true;
  ASSIGN(FilegroupRow row, read_filegroup(journal, *id));
  abandon_filegroup(row, batch);
  batch.put(key_of(Table::kFilegroups, *id), encode_row(row));
  return true;
}

void abandon_filegroup(FilegroupRow& row, Batch& batch) {
  if (std::exchange(row.state, TopState::kGone) != TopState::kGone) batch.erase(name_key(row.name));
  row.source = {};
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
