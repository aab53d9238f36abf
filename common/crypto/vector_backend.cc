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

// A pass over the SHA-256 lanes costs the same however many are in use.
struct Lanes {
  size_t count = 0;
  size_t least_to_win = 0;
};

Lanes lanes_of(IMB_ARCH architecture, bool has_sha_instructions) {
  if (architecture == IMB_ARCH_AVX512) return {16, has_sha_instructions ? 7U : 3U};
  if (has_sha_instructions) return {};
  return architecture == IMB_ARCH_AVX2 ? Lanes{8, 3} : Lanes{4, 3};
}

// Trivially destructible, so it can still be read by destructors that run after ~Release.
struct ThreadState {
  IMB_MGR* manager = nullptr;
  Lanes lanes;
  bool tried = false;
};
thread_local ThreadState state;

struct Release {
  ~Release() {
    free_mb_mgr(state.manager);
    state = {.tried = true};
  }
};

void start_manager() {
  state.tried = true;
  IMB_MGR* const manager = alloc_mb_mgr(0);
  if (manager == nullptr) return;
  IMB_ARCH architecture = IMB_ARCH_NONE;
  init_mb_mgr_auto(manager, &architecture);
  if (architecture < IMB_ARCH_SSE || manager->imb_errno != 0) {
    free_mb_mgr(manager);
    return;
  }
  state.manager = manager;
  state.lanes = lanes_of(architecture, (manager->features & IMB_FEATURE_SHANI) != 0);
  thread_local const Release release;
}

IMB_MGR* thread_manager() {
  if (!state.tried) start_manager();
  return state.manager;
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

}  // namespace

bool has_vector_backend() { return thread_manager() != nullptr; }

bool vector_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out) {
  // The library's counter has 32 bits.
  const uint64_t first = offset / kAesBlockBytes;
  if (first + in.size() / kAesBlockBytes >= std::numeric_limits<uint32_t>::max()) return false;
  IMB_MGR* const manager = thread_manager();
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

bool vector_digests(std::span<const ChunkJob> jobs) {
  IMB_MGR* const manager = thread_manager();
  if (manager == nullptr) return false;
  size_t completed = 0;
  for (const ChunkJob& wanted : jobs) {
    IMB_JOB& job = next_job(manager);
    job.hash_alg = IMB_AUTH_SHA_256;
    job.src = wanted.chunk;
    job.msg_len_to_hash_in_bytes = kChunkBytes;
    job.auth_tag_output = wanted.digest->bytes.data();
    job.auth_tag_output_len_in_bytes = Digest::kSize;
    completed += count_completed(manager, IMB_SUBMIT_JOB(manager));
  }
  return completed + flush(manager) == jobs.size();
}

size_t worth_vector_digests(size_t jobs) {
  if (jobs < 2 || thread_manager() == nullptr || state.lanes.count == 0) return 0;
  const size_t last_pass = jobs % state.lanes.count;
  return last_pass >= state.lanes.least_to_win ? jobs : jobs - last_pass;
}

}  // namespace safius::backends

#else

namespace safius::backends {

bool has_vector_backend() { return false; }
bool vector_keystream(const SymmetricKey&, uint64_t, ByteView, MutableBytes) { return false; }
bool vector_digests(std::span<const ChunkJob>) { return false; }
size_t worth_vector_digests(size_t) { return 0; }

}  // namespace safius::backends

#endif
