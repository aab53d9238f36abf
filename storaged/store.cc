#include "storaged/store.h"

#include "common/log.h"
#include "common/text.h"
#include "storaged/evacuation.h"

namespace safius::storaged {
namespace {

constexpr uint64_t kLeastCapacityBytes = kMiB;

// With no packs, the server would sign denials of every block.
Result<std::unique_ptr<PackStore>> open_local_packs(Disk& disk, const Config& config) {
  const std::string directory = config.data_dir + "/packs";
  if (!disk.exists(config.claim_note_path()) || disk.exists(directory)) {
    return open_pack_directory(disk, directory);
  }
  return fail(Errc::kInvalid, "the packs of {} are in a bucket; set storage to its URL",
              quote(config.data_dir));
}

}  // namespace

Result<std::unique_ptr<File>> lock_data_dir(Disk& disk, const Config& config) {
  TRY(disk.make_directories(config.data_dir));
  ASSIGN(auto lock_file, disk.open(config.data_dir + "/lock", OpenMode::kOpenOrCreate));
  if (const Status locked = lock_file->try_lock(); !locked) {
    return fail(locked.error(), "another storaged is using this data-dir");
  }
  return lock_file;
}

Status check_capacity(uint64_t capacity_bytes) {
  if (capacity_bytes == 0 || capacity_bytes >= kLeastCapacityBytes) return {};
  return fail(Errc::kInvalid, "capacity is {}; give at least {}", format_size(capacity_bytes),
              format_size(kLeastCapacityBytes));
}

Store::Store(const Env& its_env, Config its_config, std::unique_ptr<File> its_lock,
             std::unique_ptr<PackStore> its_packs, const Sizing& its_sizing,
             const std::map<PackId, uint64_t>& pack_sizes)
    : env(its_env),
      config(std::move(its_config)),
      lock_file(std::move(its_lock)),
      packs(std::move(its_packs)),
      sizing(its_sizing),
      log(*packs, format, pack_sizes, sizing.pack_bytes) {}

Result<std::unique_ptr<Store>> Store::open(const Env& env, const Config& config) {
  TRY(check_capacity(config.capacity_bytes));
  ASSIGN(auto lock_file, lock_data_dir(env.disk, config));
  ASSIGN(auto packs, config.open_packs ? config.open_packs() : open_local_packs(env.disk, config));
  ASSIGN(const DiskSpace disk, packs->space());
  ASSIGN(const auto pack_sizes, packs->list());
  std::unique_ptr<Store> store(new Store(env, config, std::move(lock_file), std::move(packs),
                                         Sizing::of(config, disk.total_bytes), pack_sizes));
  TRY(store->keeper.start());
  if (store->packs->is_remote() && store->log.check_writable()) {
    TRY(Evacuation({}, store->reader, store->log, store->keeper, [] {
          return Status();
        }).renew_last_links());
  }
  // Loads and grants need neither of these.
  for (const Status& started : {store->restarter.drop_offer(), store->sealer.start()}) {
    if (!started) log::warning("{}", started.error().message);
  }
  store->upkeep_ = std::thread(&Store::keep_up, store.get());
  return store;
}

Store::~Store() {
  if (!upkeep_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  stop_.notify_all();
  compactor.stop();
  upkeep_.join();
  // After the mark of a clean stop, a rebuild would drop the blocks that an earlier one salvaged.
  if (keeper.summary().salvaged_blocks > 0) return;
  if (const Status closed = log.close(); !closed) {
    log::warning("cannot mark a clean stop: {}", closed.error().message);
  }
}

void Store::keep_up() {
  std::string last_problem;
  std::unique_lock lock(mutex_);
  while (true) {
    const Instant due = env.clock.now() + config.upkeep_interval;
    while (!stopping_ && env.clock.now() < due) env.clock.wait_until(stop_, lock, due);
    if (stopping_) return;
    lock.unlock();
    streams.expire(log.epoch());
    const Status done = compactor.compact_in_background();
    if (!done) health.suspect(done.error());
    (void)health.check();  // it logs what it finds
    lock.lock();
    const std::string problem = done || stopping_ ? "" : done.error().message;
    if (!problem.empty() && problem != last_problem) log::warning("upkeep: {}", problem);
    last_problem = problem;
  }
}

}  // namespace safius::storaged
