#include "common/crypto/backends.h"

#ifdef SAFIUS_HAVE_IPSEC_MB

#include <endian.h>
#include <intel-ipsec-mb.h>

#include <array>
#include <limits>

#include "common/crypto/wipe.h"
#include "common/limits.h"

namespace safius::backends {
namespace {

constexpr size_t kAesBlockBytes = 16;

// Trivially destructible, so destructors that run after ~Release can still read it.
struct Engine {
  IMB_MGR* manager = nullptr;
  bool tried = false;
  // A pass over the SHA-256 lanes costs the same however many of them are in use.
  size_t lanes = 0;
  size_t least_to_win = 0;
};
thread_local Engine widest;  // the processor's longest vectors
thread_local Engine paired;  // its SHA instructions, on two chunks at once

struct Release {
  ~Release() {
    for (Engine* const engine : {&widest, &paired}) {
      free_mb_mgr(engine->manager);
      *engine = {.tried = true};
    }
  }
};

IMB_MGR* allocate_manager(Engine& engine) {
  thread_local const Release release;
  engine = {.manager = alloc_mb_mgr(0), .tried = true};
  return engine.manager;
}

void give_up(Engine& engine) { free_mb_mgr(std::exchange(engine.manager, nullptr)); }

bool has_sha_instructions(const IMB_MGR& manager) {
  return (manager.features & IMB_FEATURE_SHANI) != 0;
}

const Engine& widest_engine() {
  if (widest.tried || allocate_manager(widest) == nullptr) return widest;
  IMB_ARCH architecture = IMB_ARCH_NONE;
  init_mb_mgr_auto(widest.manager, &architecture);
  if (architecture < IMB_ARCH_SSE || widest.manager->imb_errno != 0) {
    give_up(widest);
  } else if (!has_sha_instructions(*widest.manager)) {
    widest.lanes = architecture == IMB_ARCH_AVX512 ? 16 : architecture == IMB_ARCH_AVX2 ? 8 : 4;
    widest.least_to_win = 3;
  } else if (architecture == IMB_ARCH_AVX512) {
    widest.lanes = 16;
    widest.least_to_win = 8;
  }
  return widest;
}

const Engine& paired_engine() {
  const IMB_MGR* const probe = widest_engine().manager;
  if (paired.tried || probe == nullptr || !has_sha_instructions(*probe)) return paired;
  if (allocate_manager(paired) == nullptr) return paired;
  init_mb_mgr_sse(paired.manager);
  if (paired.manager->imb_errno != 0) {
    give_up(paired);
  } else {
    paired.lanes = paired.least_to_win = 2;
  }
  return paired;
}

// The library reports a failed job in its status alone.
size_t count_completed(IMB_MGR* manager, IMB_JOB* job) {
  size_t completed = 0;
  for (; job != nullptr; job = IMB_GET_COMPLETED_JOB(manager)) {
    completed += job->status == IMB_STATUS_COMPLETED ? 1 : 0;
  }
  return completed;
}

size_t flush(IMB_MGR* manager) {
  size_t completed = 0;
  while (IMB_JOB* const job = IMB_FLUSH_JOB(manager)) completed += count_completed(manager, job);
  return completed;
}

IMB_JOB& next_job(IMB_MGR* manager) {
  IMB_JOB& job = *IMB_GET_NEXT_JOB(manager);
  job = {};
  job.cipher_direction = IMB_DIR_ENCRYPT;
  job.chain_order = IMB_ORDER_CIPHER_HASH;
  job.cipher_mode = IMB_CIPHER_NULL;
  job.hash_alg = IMB_AUTH_NULL;
  return job;
}

size_t digest_in_lanes(const Engine& engine, std::span<const ChunkJob> jobs) {
  if (engine.lanes == 0) return 0;
  if (const size_t last_pass = jobs.size() % engine.lanes; last_pass < engine.least_to_win) {
    jobs = jobs.first(jobs.size() - last_pass);
  }
  if (jobs.empty()) return 0;
  size_t completed = 0;
  for (const ChunkJob& wanted : jobs) {
    IMB_JOB& job = next_job(engine.manager);
    job.hash_alg = IMB_AUTH_SHA_256;
    job.src = wanted.chunk;
    job.msg_len_to_hash_in_bytes = kChunkBytes;
    job.auth_tag_output = wanted.digest->bytes.data();
    job.auth_tag_output_len_in_bytes = Digest::kSize;
    completed += count_completed(engine.manager, IMB_SUBMIT_JOB(engine.manager));
  }
  completed += flush(engine.manager);
  return completed == jobs.size() ? completed : 0;
}

}  // namespace

bool has_vector_backend() { return widest_engine().manager != nullptr; }

bool vector_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out) {
  // The library's counter has 32 bits.
  const uint64_t first = offset / kAesBlockBytes;
  if (first + in.size() / kAesBlockBytes >= std::numeric_limits<uint32_t>::max()) return false;
  IMB_MGR* const manager = widest_engine().manager;
  if (manager == nullptr) return false;
  if (in.empty()) return true;

  alignas(16) std::array<std::array<uint8_t, 15 * kAesBlockBytes>, 2> schedules;
  IMB_AES_KEYEXP_256(manager, key.bytes.data(), schedules[0].data(), schedules[1].data());
  const std::array<uint64_t, 2> counter = {0, htobe64(first)};

  IMB_JOB& job = next_job(manager);
  job.cipher_mode = IMB_CIPHER_CNTR;
  job.enc_keys = job.dec_keys = schedules[0].data();
  job.key_len_in_bytes = SymmetricKey::kSize;
  job.iv = reinterpret_cast<const uint8_t*>(counter.data());
  job.iv_len_in_bytes = sizeof counter;
  job.src = in.data();
  job.dst = out.data();
  job.msg_len_to_cipher_in_bytes = in.size();
  size_t completed = count_completed(manager, IMB_SUBMIT_JOB(manager));
  completed += flush(manager);
  wipe(schedules);
  return completed == 1;
}

size_t vector_digests(std::span<const ChunkJob> jobs) {
  if (jobs.size() < 2) return 0;
  const size_t done = digest_in_lanes(widest_engine(), jobs);
  if (jobs.size() - done < 2) return done;
  return done + digest_in_lanes(paired_engine(), jobs.subspan(done));
}

}  // namespace safius::backends

#else

namespace safius::backends {

bool has_vector_backend() { return false; }
bool vector_keystream(const SymmetricKey&, uint64_t, ByteView, MutableBytes) { return false; }
size_t vector_digests(std::span<const ChunkJob>) { return 0; }

}  // namespace safius::backends

#endif
