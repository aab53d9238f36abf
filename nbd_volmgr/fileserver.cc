#include "nbd_volmgr/fileserver.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/wire/snapshot.pb.h"

namespace safius {
namespace {

// The cache budget's three shares.
uint64_t write_back_bytes(const Settings& settings) {
  return std::min(settings.cache_bytes / 8 * 3, kMaxUnsignedBytes / 2);
}
uint64_t inode_cache_bytes(const Settings& settings) { return settings.cache_bytes / 4; }
uint64_t block_cache_bytes(const Settings& settings) {
  return settings.cache_bytes - write_back_bytes(settings) - inode_cache_bytes(settings);
}

}  // namespace

Fileserver::Fileserver(const Env& env_in, Profile profile_in, std::unique_ptr<LocalLog> log_in,
                       const std::string& label)
    : env(env_in),
      profile(std::move(profile_in)),
      log(std::move(log_in)),
      disputer(env, profile),
      cache(block_cache_bytes(profile.settings)),
      storaged(env, profile),
      loader(profile.credentials.site, storaged, witness,
             [this](const Address& block) -> Status {
               disputer.dispute_block(block);
               if (env.clock.now() < lhashd.lease_end()) return {};
               return fail(Errc::kFenced,
                           "block {} did not load before the lease lapsed, and another fileserver "
                           "may have replaced it",
                           block.hex());
             }),
      reader(env.clock, cache, loader),
      stream(env, profile, *log, cache, witness, write_back_bytes(profile.settings)),
      sealer(profile.credentials.site, env.random, stream,
             [this](FilegroupId filegroup) { return keyring.codec_of(filegroup); }),
      transaction(env, profile.settings, write_back_bytes(profile.settings), sealer, cache, stream,
                  *log),
      lhashd(env, profile, log->nonce(), label, witness),
      keyring(env, profile.credentials, lhashd),
      codec(profile.credentials.site, env.random, keyring, reader),
      table(env.clock, lhashd, codec, reader, inode_cache_bytes(profile.settings),
            profile.settings.lock_idle_time),
      advisory_locks(env.clock, lhashd, [this](InodeNumber inode) { report_loss(inode); }),
      trimmer(env.clock, transaction, table),
      roll_call(env.clock, transaction, stream, lhashd),
      committer({env.clock, profile.credentials, transaction, stream, *log, lhashd, table, codec,
                 keyring}),
      seen(env, profile, lhashd, [this] {
        return SeenKeeper::Progress{
            lhashd.mount(), log->with_state([](const LogState& state) { return state.txid; })};
      }) {}

// The parts call each other, so every thread stops before any part goes.
Fileserver::~Fileserver() {
  seen.stop();
  roll_call.stop();
  trimmer.stop();
  committer.stop();
  table.stop();
  lhashd.stop();
  stream.stop();
}

Result<std::optional<Receipt>> Fileserver::connect_stream() {
  Result<std::optional<Receipt>> last_batch = stream.connect();
  if (!last_batch && last_batch.error().code == Errc::kRolledBack) disputer.dispute_chain();
  return last_batch;
}

void Fileserver::on_store_failure(const Error& error) {
  if (error.code == Errc::kRolledBack) disputer.dispute_chain();
  transaction.on_store_failure(error);
}

void Fileserver::start_threads() {
  stream.start(lhashd.user(),
               {.on_progress = [this] { transaction.on_progress(); },
                .on_failure = [this](const Error& error) { on_store_failure(error); },
                .find_unwritable =
                    [this](const auto& filegroups) { return keyring.find_unwritable(filegroups); },
                .lhashd_fault = [this] { return lhashd.fault(); },
                .release_held =
                    [this] {
                      snapshot::Empty reply;
                      return lhashd.call(snapshot::RELEASE_SPACE, snapshot::Empty(), reply);
                    }});
  table.start({.request_commit = [this] { transaction.request_commit(); },
               .on_recall =
                   [this](InodeNumber inode, LockMode keep) {
                     const std::lock_guard lock(observer_mutex_);
                     return observer_ != nullptr ? observer_->on_recall(inode, keep)
                                                 : Instant::min();
                   }});
  lhashd.start([this] { return log->with_state([](const LogState& state) { return state.txid; }); },
               [this](const Error& denial) {
                 stream.fail_waiters(denial);
                 transaction.on_failure(denial);
               },
               [this] { return log->fault(); });
  if (profile.snapshot.empty()) seen.start();
  trimmer.start();
  roll_call.start();
  committer.start([this](const Inode& inode) {
    trimmer.on_loss(inode);
    report_loss(inode.number());
  });
}

void Fileserver::set_observer(CacheObserver* observer) {
  const std::lock_guard lock(observer_mutex_);
  observer_ = observer;
}

void Fileserver::report_loss(InodeNumber inode) {
  const std::lock_guard lock(observer_mutex_);
  if (observer_ != nullptr) observer_->on_loss(inode);
}

Result<std::unique_ptr<Fileserver>> Fileserver::start(const Env& env, const Profile& profile,
                                                      const std::string& label) {
  ASSIGN(auto log, LocalLog::create(env.disk, profile.logs_path(), profile.credentials.site,
                                    env.random.make<Nonce>()));
  auto fileserver = std::make_unique<Fileserver>(env, profile, std::move(log), label);
  TRY(fileserver->attach());
  return fileserver;
}

Status Fileserver::attach() {
  if (Status attached = lhashd.attach_new({&table, &advisory_locks, &roll_call}); !attached) {
    // If lhashd made the mount after all, it has nothing to free.
    (void)log->remove();
    return attached;
  }
  // A rolled-back store is still worth reading.
  const auto opened = connect_stream();
  start_threads();
  if (opened || opened.error().code == Errc::kRolledBack) return {};
  if (!profile.snapshot.empty() || lhashd.retire()) (void)log->remove();
  return Failure(opened.error());
}

Status Fileserver::recover_all(const Env& env, const Profile& profile, const std::string& label) {
  ASSIGN(const std::vector<Nonce> nonces, LocalLog::list(env.disk, profile.logs_path()));
  Profile batching = profile;
  batching.settings.synchronous_signing = false;
  batching.snapshot.clear();
  for (const Nonce& nonce : nonces) {
    auto taken =
        LocalLog::take_over(env.disk, profile.logs_path(), profile.credentials.site, nonce);
    const auto dead =
        taken ? std::make_unique<Fileserver>(env, batching, std::move(*taken), label) : nullptr;
    Status recovered = dead ? dead->recover() : Failure(taken.error());
    if (recovered) continue;
    if (dead && dead->is_lhashd_behind_) return recovered;
    const Errc code = recovered.error().code;
    if (code == Errc::kUnavailable || code == Errc::kInterrupted) return recovered;
    if (code != Errc::kBusy && code != Errc::kNotFound) {
      log::warning("cannot recover fileserver {}: {}", nonce.hex(), recovered.error().message);
    }
  }
  return {};
}

Status Fileserver::recover() {
  const auto [txid, has_intent] = log->with_state(
      [](const LogState& state) { return std::pair(state.txid, state.intent.has_value()); });
  const auto refuse = [&](const Error& error) -> Status {
    // An old copy of a log would have us free blocks that later commits kept.
    if (error.code == Errc::kStale || error.code == Errc::kCorrupt) TRY(log->set_aside());
    return Failure(error);
  };

  // Each server fences the old connection before it answers, so both answers are final.
  const Result<uint64_t> last_txid = lhashd.attach_to_recover({&table, &advisory_locks, &roll_call},
                                                              txid, txid + (has_intent ? 1 : 0));
  if (!last_txid) {
    is_lhashd_behind_ = last_txid.error().code == Errc::kRolledBack;
    // It never attached, it retired and died before it removed its log, or its era has ended.
    return last_txid.error().code == Errc::kNotFound ? log->remove() : refuse(last_txid.error());
  }
  if (*last_txid > txid) TRY(log->append(LogRecord::kCommitted));
  ASSIGN(const std::optional<Receipt> last_batch, connect_stream());
  if (const Status caught_up = catch_up(*log, profile.credentials.site, last_batch); !caught_up) {
    return refuse(caught_up.error());
  }
  const auto [stores, settled] = log->with_state(
      [](const LogState& state) { return std::pair(state.stores, state.settled_stores); });
  if (stores < settled) {
    return fail(Errc::kRolledBack, "storaged has been rolled back: it lacks committed stores");
  }
  TRY(log->append(LogRecord::kAbandoned, stores));
  TRY(log->sync());
  log::info("recovering fileserver {}: {} blocks to free", raw(lhashd.mount()), log->owed_frees());

  start_threads();
  return close();
}

Status Fileserver::settle() {
  TRY(trimmer.await_reaped());
  TRY(transaction.await_commit(true));
  TRY(stream.await_frees());
  return log->receipt_bytes() > 0 ? transaction.await_commit(true) : Status();
}

Status Fileserver::close() {
  if (!profile.snapshot.empty()) return log->remove();
  Status flushed = transaction.flush();
  if (!flushed && flushed.error().code != Errc::kFenced) return flushed;
  Status signed_off = sign_off();
  if (signed_off) return flushed;
  // Whoever cut the mount off has settled for it.
  if (const auto fault = lhashd.fault(); fault && fault->code == Errc::kFenced) {
    TRY(log->remove());
    return flushed;
  }
  // Nothing that was accepted is lost, and the rest needs access that we no longer have.
  if (signed_off.error().code != Errc::kDenied) return signed_off;
  log::warning("some replaced blocks may stay in the store: {}", signed_off.error().message);
  return flushed;
}

// A deletion that is lost starts again, and may then commit too late for settle() to see its frees.
Status Fileserver::settle_deletions() {
  constexpr int kMostTries = 8;
  for (int tries = 0; tries < kMostTries; ++tries) {
    const uint64_t given = trimmer.orphans_given();
    TRY(settle());
    if (trimmer.orphans_given() == given) return {};
  }
  return fail(Errc::kBusy, "deleted files cannot be freed now; the log says why");
}

Status Fileserver::sign_off() {
  // Whatever is still an orphan has no user now. lhashd lists a limited number at a time.
  std::vector<InodeNumber> earlier;
  while (true) {
    for (const InodeNumber orphan : lhashd.orphans()) trimmer.reap(orphan, PinKind::kSalvage);
    TRY(settle_deletions());
    seen.record();
    Status retired = lhashd.retire();
    if (retired) break;
    if (retired.error().code != Errc::kBusy) return retired;
    TRY(lhashd.refresh_orphans());
    if (std::exchange(earlier, lhashd.orphans()) != lhashd.orphans()) continue;
    for (const InodeNumber orphan : earlier) {
      // The log stays, so that recovery deletes the orphan if the user regains access.
      const Result<Pin> pin = table.pin(orphan, LockMode::kExclusive, PinKind::kSalvage);
      if (!pin && pin.error().code == Errc::kDenied) return Failure(pin.error());
    }
    return retired;
  }
  return log->remove();
}

}  // namespace safius
