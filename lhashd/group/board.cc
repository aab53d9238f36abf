#include "lhashd/group/board.h"

namespace safius::lhashd {
namespace {

using std::chrono::milliseconds;

constexpr size_t kEntriesAtOnce = 32;
constexpr size_t kMostFollowers = 64;
constexpr Duration kBulkTimeout = std::chrono::seconds(20);
constexpr Duration kLongestSilence = std::chrono::hours(1);

// The first key past all that start with `directory`, which ends in a slash.
std::string end_of(std::string directory) {
  ++directory.back();
  return directory;
}

std::string encode_silence(Duration allowed) {
  return ByteWriter().put(static_cast<uint64_t>(allowed / milliseconds(1))).take();
}

}  // namespace

// A call to a member of etcd that has gone must leave time for a beat through another.
Board::Board(const SiteId& site, const GroupSettings& settings)
    : prefix_(fmt::format("safius/{}/", site.hex())),
      settings_(settings),
      quick_(settings.takeover_time / 4),
      etcd_(settings) {}

std::string Board::entry_key(uint64_t number) const {
  return fmt::format("{}log/{:020}", prefix_, number);
}

EtcdTransaction Board::as_leader(Term term) const {
  return EtcdTransaction().if_revision(key("leader"), term);
}

Result<bool> Board::write(const EtcdTransaction& transaction, Duration timeout) {
  ASSIGN(const EtcdReply reply, etcd_.run(transaction, timeout));
  return reply.is_done;
}

Result<EtcdReply> Board::read(const EtcdTransaction& transaction, Duration timeout) {
  ASSIGN(EtcdReply reply, etcd_.run(transaction, timeout));
  if (!reply.is_done) return fail(Errc::kUnavailable, "etcd refuses to be read");
  return reply;
}

Result<Board::View> Board::look() {
  ASSIGN(const EtcdReply reply,
         read(EtcdTransaction().read(key("head")).read(key("leader")).read(key("beat")), quick_));
  View view;
  for (const EtcdRow& head : reply.rows[0]) {
    ASSIGN(view.head, Place::decode(head.value));
    view.head_revision = head.revision;
  }
  for (const EtcdRow& leader : reply.rows[1]) {
    view.term = leader.revision;
    view.leader = leader.value;
  }
  for (const EtcdRow& beat : reply.rows[2]) {
    view.beat_revision = beat.revision;
    view.silence_allowed = milliseconds(std::min<uint64_t>(ByteReader(beat.value).get<uint64_t>(),
                                                           kLongestSilence / milliseconds(1)));
  }
  return view;
}

Result<Board::View> Board::look_anywhere() {
  Result<View> view = look();
  for (size_t tries = 1; !view && tries < 2 * etcd_.members(); ++tries) view = look();
  return view;
}

Result<std::vector<std::string>> Board::entries_after(const Place& place) {
  ASSIGN(EtcdReply reply,
         read(EtcdTransaction().read(entry_key(place.entries + 1),
                                     entry_key(place.entries + 1 + kEntriesAtOnce)),
              kBulkTimeout));
  std::vector<std::string> boxes;
  for (EtcdRow& row : reply.rows[0]) {
    if (row.key != entry_key(place.entries + 1 + boxes.size())) break;
    boxes.push_back(std::move(row.value));
  }
  if (boxes.empty()) return fail(Errc::kStale, "etcd no longer has entry {}", place.entries + 1);
  return boxes;
}

Status Board::report(const Place& durable) {
  TRY(write(EtcdTransaction().put(key("followers/") + settings_.address, durable.encode()),
            quick_));
  return {};
}

Result<std::optional<Term>> Board::take_over(const View& view) {
  ASSIGN(const EtcdReply reply,
         etcd_.run(EtcdTransaction()
                       .if_revision(key("beat"), view.beat_revision)
                       .if_revision(key("head"), view.head_revision)
                       .put(key("leader"), settings_.address)
                       .put(key("beat"), encode_silence(settings_.takeover_time)),
                   quick_));
  return reply.is_done ? std::optional(reply.revision) : std::nullopt;
}

Result<bool> Board::beat(Term term) {
  return write(as_leader(term).put(key("beat"), encode_silence(settings_.takeover_time)), quick_);
}

// Emptying the leader's name also fences this term's writes that are still on their way.
Status Board::resign(Term term) {
  TRY(write(as_leader(term).put(key("leader"), "").put(key("beat"), encode_silence({})), quick_));
  return {};
}

Result<bool> Board::append(Term term, const Place& start, const Entry& entry) {
  ASSIGN(const bool is_done, write(as_leader(term)
                                       .if_value(key("head"), start.encode())
                                       .put(entry_key(entry.end.entries), entry.box)
                                       .put(key("head"), entry.end.encode()),
                                   quick_ * (entry.box.size() > kMostEntryBytes / 8 ? 8 : 2)));
  if (is_done) return true;
  ASSIGN(const View view, look());
  return view.term == term && view.head == entry.end;
}

Result<Board::Followers> Board::followers() {
  const std::string directory = key("followers/");
  ASSIGN(
      const EtcdReply reply,
      read(EtcdTransaction().read(directory, end_of(directory), kMostFollowers).read(key("first")),
           quick_));
  Followers all{.revision = reply.revision};
  for (const EtcdRow& row : reply.rows[0]) {
    // A row that is not sound holds nothing back, and is soon forgotten.
    all.by_address[row.key.substr(std::min(directory.size(), row.key.size()))] = {
        Place::decode(row.value).value_or(Place()), row.revision};
  }
  for (const EtcdRow& row : reply.rows[1]) all.first_entry = ByteReader(row.value).get<uint64_t>();
  return all;
}

Status Board::forget(Term term, const std::string& follower) {
  TRY(write(as_leader(term).erase(key("followers/") + follower), quick_));
  return {};
}

Status Board::drop_entries(Term term, uint64_t through) {
  TRY(write(as_leader(term)
                .erase(entry_key(0), entry_key(through + 1))
                .put(key("first"), ByteWriter().put(through + 1).take()),
            kBulkTimeout));
  return {};
}

Status Board::drop_history(uint64_t revision) { return etcd_.compact(revision, kBulkTimeout); }

// A leader of the old group must run out of time before the new one serves.
Result<bool> Board::form(const View& view, const Place& start) {
  return write(EtcdTransaction()
                   .if_revision(key("leader"), view.term)
                   .erase(key("log/"), end_of(key("log/")))
                   .erase(key("followers/"), end_of(key("followers/")))
                   .erase(key("first"))
                   .put(key("head"), start.encode())
                   .put(key("leader"), "")
                   .put(key("beat"), encode_silence(view.silence_allowed)),
               kBulkTimeout);
}

Result<bool> Board::dissolve(Term term) {
  return write(as_leader(term).erase(prefix_, end_of(prefix_)), kBulkTimeout);
}

}  // namespace safius::lhashd
