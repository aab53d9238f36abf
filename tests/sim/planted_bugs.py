"""Bugs that the simulation must catch. Each replaces some text in a copy of one source file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Bug:
    name: str
    file: str
    edits: dict[str, str]
    options: tuple[str, ...] = ()


BUGS = [
    Bug("a pack is not synced", "storaged/pack_directory.cc",
        {"    TRY(file_->sync());\n": ""}),
    Bug("a new pack's name is not synced", "storaged/pack_directory.cc",
        {"bool name_is_durable_ = false;": "bool name_is_durable_ = true;"}),
    Bug("a grant comes before durability", "storaged/granter.cc",
        {"  TRY(group.transaction.sync_log(log_, group.epoch));\n": ""}),
    Bug("compaction does not sync its copies", "storaged/evacuation.cc",
        {"  TRY(transaction.sync_log(log_, epoch_));\n": "",
         ".and_then([&] { return log_.sync(epoch_); })": ""}, ("--power-cuts", "compaction")),
    Bug("recovery trusts the kernel's cache", "storaged/pack_directory.cc",
        {"    file->drop_cache();\n": ""}, ("--power-cuts", "commit")),
    Bug("a failed read is signed as a denial", "storaged/evidence.cc",
        {"TRY(show_block(keys.site, index, reader, answer));":
         "(void)show_block(keys.site, index, reader, answer);"}),
    Bug("lhashd's journal is not synced", "lhashd/level_journal.cc",
        {"Durability::kSynced": "Durability::kLazy"}),
    Bug("LevelDB's new files are not synced", "common/os/leveldb_env.cc",
        {"    TRY(disk_.sync_directory(parent_directory(path)));\n    *out": "    *out"}),
    Bug("a reader gets an exclusive lock", "lhashd/locking.cc",
        {"? Access::kWrite : Access::kRead;": "? Access::kRead : Access::kRead;"}),
    Bug("a restarted lhashd gives no grace", "lhashd/reclaim.cc",
        {"  core.locks.set_paused(true);\n": ""}),
    Bug("a lock is reclaimed after its inode changed", "lhashd/reclaim.cc",
        {"&& unmoved &&": "&& (unmoved || true) &&"}),
    Bug("a lock is reclaimed after another had it", "lhashd/exposure.cc",
        {"mount.row.doubt != 0 &&": "false &&"}),
    Bug("a free comes before the commit", "nbd_volmgr/commit/committer.cc",
        {"  record(parts_.log.append(LogRecord::kCommitted));\n  parts_.stream.wake();\n": "",
         "  parts_.table.stage(txid, changes);\n":
         "  record(parts_.log.append(LogRecord::kCommitted));\n  parts_.stream.wake();\n"
         "  parts_.table.stage(txid, changes);\n"}),
    Bug("a commit comes before its intent is durable", "nbd_volmgr/commit/committer.cc",
        {"  TRY(keep_trying([&] { return parts_.log.sync_intent(); }));\n": ""}),
    Bug("a flush hides a loss", "nbd_volmgr/commit/transaction.cc",
        {"if (were_changes_lost) ++losses_;": "(void)were_changes_lost;"}),
    Bug("recovery forgets uncommitted stores", "nbd_volmgr/fileserver.cc",
        {"LogRecord::kAbandoned, stores)": "LogRecord::kAbandoned, settled)",
         "  TRY(transaction.await_commit(true));\n": "  TRY(transaction.await_commit(false));\n",
         "transaction.await_commit(true) :": "transaction.await_commit(false) :"}),
    Bug("a fileserver outstays its lease", "nbd_volmgr/locks/lhash_client.cc",
        {"lease_end_ = asked + lease_ - lease_ / 16;": "lease_end_ = asked + 2 * lease_;",
         "lease_end_.load() - lease_;": "lease_end_.load() - 2 * lease_;"}),
    Bug("a block's hash is not checked", "nbd_volmgr/blocks/load_check.cc",
        {"if (addresses[i] != found[i]->address)": "if (false)"}),
    Bug("blocks are not encrypted", "common/crypto/cipher.cc",
        {"  if (!backends::vector_keystream(key, offset, in, out)) {":
         "  std::memmove(out.data(), in.data(), in.size());\n  if (false) {"}),
]
