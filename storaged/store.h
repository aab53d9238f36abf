#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

#include "storaged/compactor.h"
#include "storaged/granter.h"
#include "storaged/health.h"
#include "storaged/loader.h"
#include "storaged/restarter.h"

namespace safius::storaged {

// Makes the data directory, and locks it while the result lives. kBusy if another process has it.
Result<std::unique_ptr<File>> lock_data_dir(Disk& disk, const Config& config);

// The parts of an open store, each built on those before it, and the thread that looks after them.
class Store {
 public:
  // Locks the data directory and recovers it. kBusy if another process has it.
  static Result<std::unique_ptr<Store>> open(const Env& env, const Config& config);
  // No call may still be running.
  ~Store();

  const Env env;
  const Config config;
  const std::unique_ptr<File> lock_file;
  const std::unique_ptr<PackStore> packs;
  const Sizing sizing;
  const PackFormat format{config.site, config.identity};
  const PackReader reader{*packs, format};
  PackLog log;
  RuleBook rules{env, config};
  IndexKeeper keeper{env.disk, config, sizing, *packs, reader, log, rules};
  const Space space{config.capacity_bytes, *packs, log, keeper};
  Streams streams{env.clock, config.hold_time, sizing, space, rules, keeper};
  Granter granter{config, sizing, log, keeper, rules, space, streams};
  Loader loader{config.site, *packs, keeper};
  Compactor compactor{env.clock, sizing, reader, log, keeper, space, streams};
  Health health{*packs, config, sizing, log, keeper, space, compactor};
  Rebaser rebaser{env.random, sizing, log, keeper, rules, space, streams};
  Sealer sealer{env.disk, config, reader, keeper, rebaser};
  Restarter restarter{env, config, sizing, log, keeper, rules, streams, compactor, sealer};

 private:
  Store(const Env& its_env, Config its_config, std::unique_ptr<File> its_lock,
        std::unique_ptr<PackStore> its_packs, const Sizing& its_sizing,
        const std::map<PackId, uint64_t>& pack_sizes);
  void keep_up();

  std::mutex mutex_;
  std::condition_variable stop_;
  bool stopping_ = false;
  std::thread upkeep_;
};

}  // namespace safius::storaged
