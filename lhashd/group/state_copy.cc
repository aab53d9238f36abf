#include "lhashd/group/state_copy.h"

#include <algorithm>

#include "common/limits.h"
#include "common/log.h"
#include "common/os/path.h"
#include "common/os/tree_removal.h"
#include "common/text.h"
#include "common/wire/channel.h"
#include "common/wire/group.pb.h"
#include "lhashd/state_directory.h"

namespace safius::lhashd {
namespace {

constexpr size_t kCopyPayloadBytes = 2 * kMiB;
// One row can be as large as a commit.
constexpr size_t kMostCopyPayloadBytes = kCopyPayloadBytes + 2 * kMaxLhashPayloadBytes;
constexpr Duration kCopyConnectTimeout = std::chrono::seconds(2);
constexpr Duration kCopyCallTimeout = std::chrono::seconds(60);

void add_row(ByteWriter& payload, group::Part part, std::string_view key, std::string_view value) {
  payload.put(static_cast<uint8_t>(part)).put_sized(key).put_sized(value);
}

bool is_proof_name(std::string_view name) {
  return name.ends_with(".proof") && name.find_first_not_of("0123456789") == name.size() - 6;
}

// A state that is being filled.
class StateSink {
 public:
  static Result<StateSink> open(Disk& disk, const std::string& directory) {
    TRY(remove_tree(disk, directory));
    TRY(disk.make_directories(directory + "/proofs"));
    ASSIGN(auto journal, Database::open(disk, directory, true, {}));
    ASSIGN(auto ledger, Database::open(disk, directory + "/ledger", true, {}));
    return StateSink{disk, directory + "/proofs", std::move(journal), std::move(ledger)};
  }

  Status take(ByteView payload, Durability durability) {
    WriteBatch journal_rows;
    WriteBatch ledger_rows;
    ByteReader reader(payload);
    while (reader.remaining() > 0) {
      const auto part = reader.get<uint8_t>();
      const std::string_view key = reader.get_sized();
      const std::string_view value = reader.get_sized();
      if (part == group::JOURNAL || part == group::LEDGER) {
        (part == group::JOURNAL ? journal_rows : ledger_rows).put(key, value);
      } else if (part == group::PROOF && is_proof_name(key)) {
        TRY(append_to_proof(key, bytes_of(value)));
      } else {
        return fail(Errc::kUnsupported, "the leader's state has a part that is not known here");
      }
    }
    if (!reader.finished()) return fail(Errc::kInvalid, "the leader's reply is cut short");
    TRY(journal->write(journal_rows, durability));
    TRY(ledger->write(ledger_rows, durability));
    return durability == Durability::kSynced ? disk.sync_directory(proofs) : Status();
  }

  Status append_to_proof(std::string_view name, ByteView bytes) {
    ASSIGN(const auto file, disk.open(fmt::format("{}/{}", proofs, name), OpenMode::kOpenOrCreate));
    ASSIGN(const uint64_t size, file->size());
    TRY(file->write_at(size, {&bytes, 1}));
    return file->sync();
  }

  Disk& disk;
  std::string proofs;
  std::unique_ptr<Database> journal;
  std::unique_ptr<Database> ledger;
};

Status download_state(const Env& env, const Config& config, const Endpoint& leader,
                      const std::string& directory) {
  const Peer peer{"the leader", {leader}, config.identity.public_key()};
  ASSIGN(auto stream, connect_secure(env, {config.site, config.identity}, peer,
                                     env.clock.now() + kCopyConnectTimeout));
  Channel channel(std::move(stream), kMostCopyPayloadBytes);
  ASSIGN(StateSink sink, StateSink::open(env.disk, directory));
  for (group::CopyReply reply; !reply.is_last();) {
    ASSIGN(const Frame frame,
           channel.round_trip(group::COPY, group::Empty(), env.clock.now() + kCopyCallTimeout));
    TRY(frame.parse(reply));
    TRY(sink.take(frame.payload.view(), reply.is_last() ? Durability::kSynced : Durability::kLazy));
  }
  return {};
}

}  // namespace

StateSource::StateSource(Disk& disk, const Config& config, CuttableJournal& journal,
                         SealedLedger& ledger)
    : disk_(disk),
      proof_directory_(config.state_dir + "/proofs"),
      journal_(journal.cut()),
      ledger_(ledger.cut()) {}

Result<std::string> StateSource::next() {
  ByteWriter payload;
  const std::string from = std::exchange(from_, {});
  const auto add = [&](std::string_view key, std::string_view value) {
    if (payload.size() >= kCopyPayloadBytes) {
      from_ = key;
      return false;
    }
    add_row(payload, journal_ ? group::JOURNAL : group::LEDGER, key, value);
    return true;
  };
  if (journal_) {
    TRY(journal_->scan(from, add));
    if (from_.empty()) journal_.reset();
  } else if (ledger_) {
    TRY(ledger_->scan({}, from, add));
    if (from_.empty()) ledger_.reset();
  } else {
    TRY(add_proofs(payload));
  }
  return payload.take();
}

Status StateSource::add_proofs(ByteWriter& payload) {
  if (!proofs_) {
    ASSIGN(auto names, disk_.exists(proof_directory_) ? disk_.list(proof_directory_)
                                                      : std::vector<std::string>());
    std::erase_if(names, [](const std::string& name) { return !is_proof_name(name); });
    proofs_.emplace(names.begin(), names.end());
  }
  Buffer piece(kCopyPayloadBytes);
  while (!proofs_->empty() && payload.size() < kCopyPayloadBytes) {
    const std::string& name = proofs_->front();
    ASSIGN(const auto file,
           disk_.open(fmt::format("{}/{}", proof_directory_, name), OpenMode::kRead));
    ASSIGN(const size_t got, file->read_at(proof_offset_, piece.span()));
    add_row(payload, group::PROOF, name, chars_of(piece.view().first(got)));
    proof_offset_ = got == piece.size() ? proof_offset_ + got : 0;
    if (proof_offset_ == 0) proofs_->pop_front();
  }
  return {};
}

Status copy_state(const Env& env, const Config& config, const Endpoint& leader, bool keeps_old) {
  Disk& disk = env.disk;
  const std::string state = without_final_slash(config.state_dir);
  const std::string staged = state + ".copying";
  if (Status downloaded = download_state(env, config, leader, staged); !downloaded) {
    (void)remove_tree(disk, staged);  // or else the next try does it
    return downloaded;
  }
  const std::string old = keeps_old ? free_name_beside(disk, state) : state + ".replaced";
  if (!keeps_old) TRY(remove_tree(disk, old));
  if (disk.exists(state)) TRY(disk.rename(state, old));
  TRY(disk.rename(staged, state));
  TRY(disk.sync_directory(parent_directory(state)));
  if (!keeps_old) return remove_tree(disk, old);
  log::warning("this member's earlier state is in {}", quote(old));
  return {};
}

}  // namespace safius::lhashd
