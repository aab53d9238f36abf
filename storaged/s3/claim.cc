#include "storaged/s3/claim.h"

#include <algorithm>

#include "common/ids.h"
#include "common/limits.h"
#include "common/os/path.h"
#include "common/text.h"
#include "storaged/s3/object_names.h"

namespace safius::storaged {
namespace {

constexpr size_t kMostClaims = 1000;
constexpr uint64_t kMostPuts = 8;
constexpr Duration kPauseBetweenPuts = std::chrono::milliseconds(500);

// What the data directory remembers. It is written before a claim is made and again after, so a
// crash in between leaves both that it may be.
struct Note {
  std::string held;  // a nonce in hexadecimal; empty before the first claim
  std::string tried;

  static Result<Note> read(Disk& disk, const std::string& path) {
    if (!disk.exists(path)) return Note();
    ASSIGN(const std::string text, read_file(disk, path, kKiB));
    const std::vector<std::string_view> lines = split(text, '\n');
    if (lines.size() == 2) return Note{std::string(lines[0]), std::string(lines[1])};
    return fail(Errc::kCorrupt, "{} is damaged; delete it", quote(path));
  }
  Status write(Disk& disk, const std::string& path) const {
    return replace_file(disk, path, fmt::format("{}\n{}\n", held, tried));
  }
};

// In order of term.
Result<std::vector<ClaimName>> list_claims(Bucket& bucket) {
  std::vector<ClaimName> claims;
  TRY(bucket.list(std::string(kClaimDirectory), [&](const ListedObject& object) -> Status {
    if (auto claim = ClaimName::parse(object.key)) claims.push_back(std::move(*claim));
    if (claims.size() <= kMostClaims) return {};
    return fail(Errc::kLimit, "{} has more than {} claims", bucket.name(), kMostClaims);
  }));
  return claims;
}

Failure contested(const Bucket& bucket) {
  return fail(Errc::kBusy, "another storaged is starting on {}; run only one there", bucket.name());
}

struct Standing {
  Claim::History history = Claim::History::kVacant;
  ClaimName last;  // the highest term, and the nonce to go on from
};

Result<Standing> find_standing(const Claim::Claimant& claimant) {
  Bucket& bucket = claimant.bucket;
  const std::string data_dir = quote(parent_directory(claimant.note_path));
  ASSIGN(const Note note, Note::read(claimant.env.disk, claimant.note_path));
  ASSIGN(const auto claims, list_claims(bucket));
  if (claims.empty()) {
    if (note.held.empty()) return Standing();
    return fail(Errc::kInvalid,
                "{} holds no store, but {} belongs to one; check the bucket, the prefix and the "
                "endpoint",
                bucket.name(), data_dir);
  }
  const ClaimName& last = claims.back();
  ASSIGN(const auto label, bucket.get(last.key(), 0, claimant.label.size()));
  if (!label) return contested(bucket);
  if (*label != claimant.label) {
    return fail(Errc::kExists,
                "{} holds the store of another site, key or release; choose another prefix, or "
                "check site and key-file",
                bucket.name());
  }
  // A run that had taken over would have deleted the claim that is held.
  const auto is_held = [&](const ClaimName& claim) { return claim.nonce == note.held; };
  const auto is_tried = [&](const ClaimName& claim) { return claim.nonce == note.tried; };
  if (std::any_of(claims.begin(), claims.end(), is_held)) {
    return Standing{Claim::History::kOwn, {last.term, note.held}};
  }
  if (std::all_of(claims.begin(), claims.end(), is_tried))
    return Standing{Claim::History::kOwn, last};
  if (note.held.empty()) return Standing{Claim::History::kOrphaned, last};
  return fail(Errc::kFenced,
              "another storaged has taken {} over; to take it back, stop that one and empty {}",
              bucket.name(), data_dir);
}

// A put that failed may still arrive, even after a later run has deleted the object. So no name is
// tried twice.
Result<ClaimName> put_claim(const Claim::Claimant& claimant, ClaimName name) {
  const ByteView label = bytes_of(claimant.label);
  for (uint64_t puts = 1;; ++puts) {
    if (++name.term > kLastTerm) {
      return fail(Errc::kLimit, "{} has been claimed too often", claimant.bucket.name());
    }
    const Status put = claimant.bucket.put(name.key(), {&label, 1}, Patience::kNone);
    if (put) return name;
    if (put.error().code != Errc::kUnavailable || puts == kMostPuts) return Failure(put.error());
    claimant.env.clock.sleep_for(kPauseBetweenPuts);
  }
}

}  // namespace

Result<Claim::History> Claim::inspect(const Claimant& claimant) {
  ASSIGN(const Standing standing, find_standing(claimant));
  return standing.history;
}

Result<std::unique_ptr<Claim>> Claim::take(const Claimant& claimant, uint64_t past_term) {
  Bucket& bucket = claimant.bucket;
  Disk& disk = claimant.env.disk;
  ASSIGN(const Standing standing, find_standing(claimant));
  const std::string nonce = claimant.env.random.make<Nonce>().hex();
  TRY(Note{standing.history == History::kOwn ? standing.last.nonce : "", nonce}.write(
      disk, claimant.note_path));
  ASSIGN(const ClaimName own,
         put_claim(claimant, {std::max(standing.last.term, past_term), nonce}));

  // Of two that start together, at least one sees the other here.
  ASSIGN(auto others, list_claims(bucket));
  const size_t listed = std::erase_if(others, [&](const auto& each) { return each == own; });
  if (listed == 0 || (!others.empty() && others.back().term >= own.term)) {
    TRY(bucket.remove(own.key()));
    return contested(bucket);
  }
  for (const ClaimName& earlier : others) TRY(bucket.remove(earlier.key()));
  TRY(Note{nonce, nonce}.write(disk, claimant.note_path));
  return std::unique_ptr<Claim>(new Claim(bucket, own.term, own.key()));
}

Status Claim::check() const {
  if (!is_lost_) return {};
  return fail(Errc::kFenced, "another storaged has taken {} over", bucket_.name());
}

Status Claim::confirm() {
  TRY(check());
  ASSIGN(const auto found, bucket_.get(key_, 0, 1));
  if (found) return {};
  // A claim goes only after a later one has come. Anything else is the service's trouble.
  ASSIGN(const auto claims, list_claims(bucket_));
  if (claims.empty() || claims.back().term <= term_) {
    return fail(Errc::kUnavailable, "{} does not show this server's claim", bucket_.name());
  }
  is_lost_ = true;
  return check();
}

}  // namespace safius::storaged
