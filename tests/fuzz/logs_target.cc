// A fileserver's log and `seen` file, LevelDB's logs, and lhashd's journal and checkpoints.
#include <bit>

#include "common/crypto/cipher.h"
#include "common/os/leveldb_log.h"
#include "lhashd/checkpoint/checkpoint_reader.h"
#include "lhashd/tables.h"
#include "nbd_volmgr/commit/local_log.h"
#include "nbd_volmgr/seen.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"
#include "tests/unit/os/volatile_disk.h"

namespace safius::fuzz {
namespace {

void put_file(Disk& disk, const std::string& path, ByteView bytes) {
  sure(sure(disk.open(path, OpenMode::kCreate))->write_at(0, {&bytes, 1}));
}

// Each part starts with its record's type and gets a checksum, or starts with 0 and is damage. A
// log that replays can be rewritten as a snapshot, and any other is set aside.
bool check_local_log(std::string_view input) {
  ByteWriter file = start_layout(Kind::kLocalLog, kSite);
  file.put(kNonce);
  for (std::string_view part : parts_of(input)) {
    const uint8_t type = take_byte(part);
    ByteWriter record;
    record.put(type).put_sized(part);
    file.append(type == 0 ? bytes_of(part) : record.put(crc32c({record.view()})).view());
  }
  testing::VolatileDisk disk;
  const std::string stem = "logs/" + kNonce.hex();
  put_file(disk, stem + ".log", file.view());

  const auto log = LocalLog::take_over(disk, "logs", kSite, kNonce);
  INVARIANT(disk.exists(stem + (accepted(log) ? ".log" : ".stale")));
  if (!log) return false;
  (*log)->with_state([](const LogState& state) {
    LogState again;
    sure(again.apply(kSite, LogRecord::kSnapshot, state.encode_snapshot()));
    INVARIANT(again.encode_snapshot() == state.encode_snapshot());
    INVARIANT(again.receipt_bytes == state.receipt_bytes);
  });
  return true;
}

std::vector<std::string> sample_local_logs() {
  const auto record = [](LogRecord type, std::string_view body = "") {
    return tagged(raw(type), body);
  };
  const auto number = [](uint64_t value) { return ByteWriter().put(value).take(); };
  const BlockRef old_block = block_of("old");
  const Receipt store =
      granted(signed_by(kAlice, alice_asks(0, OperationKind::kStore, block_of("new"))));
  const Signed free = signed_by(kAlice, alice_asks(1, OperationKind::kFree, old_block));
  const LogState busy{1,
                      1,
                      0,
                      0,
                      {old_block},
                      {old_block},
                      free,
                      LogState::Intent{1, {old_block}},
                      {store},
                      0,
                      {kAlice.public_key()}};
  return {
      joined({record(LogRecord::kSnapshot, LogState().encode_snapshot()),
              record(LogRecord::kSigner, kAlice.public_key().str()),
              record(LogRecord::kRequested, store.subject.bytes()),
              record(LogRecord::kGranted, store.grant.bytes()),
              record(LogRecord::kIntent, LogState::encode_intent({1, {old_block}})),
              record(LogRecord::kCommitted), record(LogRecord::kDelivered, number(1)),
              record(LogRecord::kRequested, free.bytes()), record(LogRecord::kGranted)}),
      joined({record(LogRecord::kSnapshot, busy.encode_snapshot()), record(LogRecord::kWithdrawn),
              record(LogRecord::kForfeited, LogState::encode_forfeit({kShare})),
              record(LogRecord::kAbandoned, number(1)), tagged(0, "torn")})};
}

const Mark kSampleMark{1, 2, filled_with<RunId>(3)};

// The checksum is made right, and the signatures are not.
bool check_seen(std::string_view body) {
  testing::VolatileDisk disk;
  put_file(disk, "seen", ByteWriter().append(body).put(crc32c({bytes_of(body)})).view());
  const Result<Seen> seen = Seen::read(disk, "seen", kServers);
  if (!accepted(seen)) return false;
  INVARIANT(seen->txids.size() <= kMaxSeenMounts && seen->grant.sequence <= 1);
  INVARIANT(seen->signed_mark.empty() || seen->mark.encode(kSite) == kSampleMark.encode(kSite));
  return true;
}

std::string sample_seen() {
  ByteWriter file = start_layout(ByteReader("SSEN").get<Kind>(), kSite);
  const Signed mark = signed_by(kLhashd, kSampleMark);
  file.put_sized(mark.bytes()).put_sized(granted(mark).grant.bytes());
  return file.put(uint32_t{1}).put(MountId{1}).put(uint64_t{7}).take();
}

// As LevelDB's doc/log_format.md has it.
std::string leveldb_record(std::string_view type_and_data) {
  const uint32_t crc = htole32(std::rotr(crc32c({bytes_of(type_and_data)}), 15) + 0xa282ead8);
  const uint16_t length = htole16(static_cast<uint16_t>(type_and_data.size() - 1));
  std::string record(sizeof crc + sizeof length, '\0');
  std::memcpy(record.data(), &crc, sizeof crc);
  std::memcpy(record.data() + sizeof crc, &length, sizeof length);
  return record.append(type_and_data);
}

// After the room to leave in the first block, the parts are the mark's number, and then records or
// damage as above. No sound record is cut off, and no log passes that is short of its mark.
bool check_leveldb_log(std::string_view input) {
  constexpr size_t kBlockBytes = 32 * kKiB;
  constexpr size_t kHeaderBytes = 7;
  std::string file =
      leveldb_record(std::string(kBlockBytes - kHeaderBytes + 1 - take_byte(input), 1));
  size_t sound_bytes = file.size();
  const auto parts = parts_of(input);
  for (const std::string_view part : std::span(parts).subspan(1)) {
    const bool was_sound = sound_bytes == file.size();
    if (part.empty() || part[0] == 0) {
      file += part;
      continue;
    }
    size_t room = kBlockBytes - file.size() % kBlockBytes;
    if (room < kHeaderBytes) file.append(std::exchange(room, kBlockBytes), '\0');
    file += leveldb_record(part.substr(0, room - kHeaderBytes + 1));
    if (was_sound) sound_bytes = file.size();
  }

  testing::VolatileDisk disk;
  put_file(disk, "1.log", bytes_of(file));
  put_file(disk, mark_path("1.log"), bytes_of(parts[0]));
  accepted(intact_log_bytes(disk, "1.log"));
  const auto synced = ByteReader(parts[0]).get<uint64_t>();
  sure(write_mark(*sure(disk.open(mark_path("1.log"), OpenMode::kWrite)), synced));
  const Result<uint64_t> intact = intact_log_bytes(disk, "1.log");
  INVARIANT(accepted(intact)
                ? *intact >= std::max<uint64_t>(synced, sound_bytes) && *intact <= file.size()
                : synced > sound_bytes);
  return intact.has_value();
}

template <typename Row>
bool is_stable_row(std::string_view value) {
  const Result<Row> row = lhashd::decode_row<Row>("key", value);
  if (!row) return false;
  const std::string again = written(*row);
  INVARIANT(again.size() <= value.size());
  INVARIANT(written(sure(lhashd::decode_row<Row>("key", again))) == again);
  return true;
}

// The first byte picks the table.
template <typename... Rows>
Parser journal_parser(const Rows&... seeds) {
  uint8_t table = 0;
  return {[](std::string_view value) {
            constexpr std::array kChecks{is_stable_row<Rows>...};
            const uint8_t chosen = take_byte(value) % kChecks.size();
            return kChecks[chosen](value);
          },
          {tagged(table++, written(seeds))...}};
}

// The parts are the top page's level and the bytes for its end, and then the pages under it. Each
// is encrypted and addressed. If a scan finds the rows in order, a lookup finds each of them.
bool check_checkpoint(std::string_view input) {
  std::map<Address, std::string> store;
  const auto stored = [&](std::string page) {
    apply_keystream({}, 0, bytes_of(page), mutable_bytes_of(page));
    const BlockRef block = block_of(page);
    store[block.address] = std::move(page);
    return lhashd::PagePointer{block.address, {}, block.size};
  };
  lhashd::CheckpointRoot root{.level = take_byte(input)};
  const auto parts = parts_of(input);
  ByteWriter top;
  for (const std::string_view page : std::span(parts).subspan(1)) {
    top.put_sized(ByteReader(page).get_sized()).put_sized(written(stored(std::string(page))));
  }
  root.top = stored(top.append(parts[0]).take());

  const auto reader = sure(lhashd::CheckpointReader::open(
      kSite, kLhashd, root.box(kSite, kLhashd, fixed_random),
      [&](const BlockRef& block) -> Result<std::string> { return store[block.address]; }));
  std::map<std::string, std::string> rows;
  bool is_in_order = true;
  const Status scanned = reader->scan("", "", [&](std::string_view key, std::string_view value) {
    is_in_order = rows.empty() || rows.rbegin()->first < key;
    rows.emplace(key, value);
    return is_in_order;
  });
  if (!accepted(scanned) || !is_in_order || root.level > 1) return false;
  for (const auto& [key, value] : rows) INVARIANT(sure(reader->get(key)) == value);
  return true;
}

std::string sample_page(const std::string& first, const std::string& second) {
  return ByteWriter().put_sized(first).put_sized("value").put_sized(second).put_sized("").take();
}

}  // namespace

Target logs_target() {
  using namespace lhashd;
  const std::string mark = ByteWriter().put(uint64_t{32 * kKiB}).take();
  return {
      {check_local_log, sample_local_logs()},
      {check_seen, {sample_seen()}},
      {check_leveldb_log, {tagged(15, joined({mark, "\1abcd", "\1efgh", tagged(0, "torn")}))}},
      journal_parser(
          FormatRow(), TotalsRow(), EnrolmentRow(), KeyRow{.name = "alice"},
          UserRow{"alice", {Recipient()}}, PartyRow(), FormerPartyRow{kAliceId, {kMalloryId}},
          DelegationRow{{}, "signed"}, IncidentRow{.what = "refused"}, EditsRow{{{"key", "value"}}},
          FilegroupRow{.name = "main"}, WrapRow{1, "wrap"}, EpochRow{.owner_wrap = "wrap"},
          InodeRow{{}, MountId{1}}, MountRow{.label = "host"}, ProgressRow(),
          GrantRow{.grant = "signed"}, CheckpointRoot()),
      {check_checkpoint,
       {tagged(0, sample_page("a", "b")),
        tagged(1, joined({"", sample_page("a", "b"), sample_page("c", "d")}))}},
  };
}

}  // namespace safius::fuzz
