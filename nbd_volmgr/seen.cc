#include "nbd_volmgr/seen.h"

#include "common/crypto/hash.h"
#include "common/log.h"
#include "common/text.h"
#include "common/wire/recovery.pb.h"

namespace safius {
namespace {

constexpr Kind kSeenKind{0x5353454e};  // SSEN
constexpr size_t kMaxSeenBytes = 16 * kKiB;
constexpr Duration kSeenInterval = std::chrono::seconds(2);
constexpr Duration kSeenLockTimeout = std::chrono::seconds(10);

ServerKeys keys_in(const Profile& profile) {
  return {profile.credentials.site, profile.storaged.key, profile.lhashd.key};
}

Result<Seen> with_statements_checked(Seen seen, const ServerKeys& keys) {
  ASSIGN(seen.mark, Mark::verify(keys.site, keys.lhashd, seen.signed_mark));
  ASSIGN(seen.grant, KnownGrant::parse(keys.site, keys.storaged, seen.signed_grant));
  return seen;
}

std::string encode_seen(const Seen& seen, const SiteId& site) {
  ByteWriter writer = start_layout(kSeenKind, site);
  writer.put_sized(seen.signed_mark).put_sized(seen.signed_grant);
  writer.put(static_cast<uint32_t>(seen.txids.size()));
  for (const auto& [mount, txid] : seen.txids) writer.put(mount).put(txid);
  return writer.put(crc32c({writer.view()})).take();
}

Result<Seen> decode_seen(std::string_view bytes, const ServerKeys& keys) {
  ByteReader reader(bytes);
  TRY(read_preamble(reader, kSeenKind, keys.site));
  Seen seen{std::string(reader.get_sized()), std::string(reader.get_sized())};
  for (size_t left = reader.get_count(12, kMaxSeenMounts); left > 0; --left) {
    const auto mount = reader.get<MountId>();
    seen.txids[mount] = reader.get<uint64_t>();
  }
  if (encode_seen(seen, keys.site) != bytes) return fail(Errc::kCorrupt, "its checksum is wrong");
  return with_statements_checked(std::move(seen), keys);
}

Result<std::unique_ptr<File>> lock_seen(const Env& env, const std::string& path) {
  ASSIGN(auto lock, env.disk.open(path + ".lock", OpenMode::kOpenOrCreate));
  const Instant deadline = env.clock.now() + kSeenLockTimeout;
  for (Status locked = lock->try_lock(); !locked; locked = lock->try_lock()) {
    if (locked.error().code != Errc::kBusy || env.clock.now() >= deadline) TRY(locked);
    TRY(InterruptScope::check());
    env.clock.sleep_for(std::chrono::milliseconds(2));
  }
  return lock;
}

}  // namespace

Result<Seen> Seen::read(Disk& disk, const std::string& path, const ServerKeys& keys) {
  const Result<std::string> bytes = read_file(disk, path, kMaxSeenBytes);
  if (!bytes && bytes.error().code != Errc::kLimit) return Failure(bytes.error());
  Result<Seen> seen = bytes.and_then([&](const auto& all) { return decode_seen(all, keys); });
  if (seen) return seen;
  return fail(Errc::kCorrupt, "{} is not a sound `seen` file of this site: {}", quote(path),
              seen.error().message);
}

bool Seen::merge(const Seen& other) {
  if (other.mark.era < mark.era) return false;
  const auto before = std::tuple(signed_mark, signed_grant, txids);
  if (other.mark.era > mark.era) txids.clear();
  if (mark.is_before(other.mark)) {
    mark = other.mark;
    signed_mark = other.signed_mark;
  }
  if (other.grant.sequence > grant.sequence) {
    grant = other.grant;
    signed_grant = other.signed_grant;
  }
  for (const auto& [mount, txid] : other.txids) txids[mount] = std::max(txids[mount], txid);
  while (txids.size() > kMaxSeenMounts) txids.erase(txids.begin());
  return before != std::tie(signed_mark, signed_grant, txids);
}

Result<uint64_t> show_seen(const Env& env, const Profile& profile, RpcClient& lhashd,
                           Duration patience, Instant deadline) {
  recovery::ShowMarkCall call;
  // A file that is of no use is reported and replaced at the next recording.
  if (const auto seen = Seen::read(env.disk, Seen::path_in(profile.directory), keys_in(profile))) {
    call.set_mark(seen->signed_mark);
  }
  call.set_patience_ms(static_cast<uint32_t>(patience / std::chrono::milliseconds(1)));
  recovery::ShowMarkReply reply;
  TRY(lhashd.call(recovery::SHOW_MARK, call, reply, deadline));
  return reply.era();
}

Status check_same_era(const KnownGrant& known, uint64_t era) {
  if (known.sequence == 0 || era_of(known.sequence) >= era) return {};
  return fail(Errc::kFenced,
              "this fileserver is from before `safius-admin recover` or `accept-loss`, and has "
              "been cut off; stop it, and mount again");
}

void SeenKeeper::start() {
  worker_.start([this] {
    while (!worker_.stopping()) {
      record();
      const Instant next = env_.clock.now() + kSeenInterval;
      std::unique_lock lock(mutex_);
      while (!worker_.stopping() && env_.clock.now() < next) {
        env_.clock.wait_until(wake_, lock, next);
      }
    }
  });
}

void SeenKeeper::record() {
  // Whatever keeps lhashd from answering, the fileserver hears of in its own calls.
  const Result<Seen> news = ask();
  if (!news) return;
  std::unique_lock lock(mutex_);
  if (Seen known = saved_; !known.merge(*news)) return;
  lock.unlock();
  const Status saved = save(*news);
  lock.lock();
  if (saved) {
    saved_.merge(*news);
  } else if (saved.error().code != Errc::kInterrupted && !std::exchange(has_warned_, true)) {
    log::warning("cannot record lhashd's progress in the profile: {}", saved.error().message);
  }
}

Result<Seen> SeenKeeper::ask() {
  const Progress progress = progress_();
  recovery::ShowMarkCall call;
  call.set_wants_mark(true);
  recovery::ShowMarkReply reply;
  TRY(lhashd_.call(recovery::SHOW_MARK, call, reply));
  Seen news{reply.mark(), reply.latest_grant()};
  if (progress.txid > 0) news.txids[progress.mount] = progress.txid;
  return with_statements_checked(std::move(news), keys_in(profile_));
}

Status SeenKeeper::save(const Seen& news) {
  const std::string path = Seen::path_in(profile_.directory);
  ASSIGN(const auto lock, lock_seen(env_, path));
  Result<Seen> seen = Seen::read(env_.disk, path, keys_in(profile_));
  if (!seen && seen.error().code == Errc::kCorrupt) {
    log::warning("{}; it is being replaced", seen.error().message);
  } else if (!seen && seen.error().code != Errc::kNotFound) {
    return Failure(seen.error());
  }
  if (!seen) seen = Seen();
  if (!seen->merge(news)) return {};
  return replace_file(env_.disk, path, encode_seen(*seen, profile_.credentials.site));
}

}  // namespace safius
