#include "tests/sim/world/replacements.h"

#include <leveldb/env.h>

#include <cstring>
#include <unordered_set>

#include "common/crypto/hash.h"
#include "common/os/database.h"
#include "tests/sim/world/scheduler.h"

// CMakeLists.txt defines the symbols' names.
#define REAL(symbol) asm("__real_" symbol)
#define WRAPS(symbol) asm("__wrap_" symbol)

namespace safius::sim {
namespace {

// LevelDB has one background thread for all its databases, which would die with the first process
// that used it.
class ThreadPerJob final : public leveldb::EnvWrapper {
 public:
  using EnvWrapper::EnvWrapper;

  void Schedule(void (*job)(void*), void* argument) override {
    spawn(current_process(), [=] { job(argument); });
  }
  void SleepForMicroseconds(int count) override { sleep_for(std::chrono::microseconds(count)); }
  uint64_t NowMicros() override { return now() / std::chrono::microseconds(1); }
};

// Ed25519 would take nearly half of a run. So a signature is a token that is good because it is
// listed here, with its key and message. Any other bytes get the real check.
std::unordered_set<Digest> signed_here;

Digest digest_of(const uint8_t* message, size_t size, const uint8_t* key,
                 const uint8_t* signature) {
  return sha256({{key, PublicKey::kSize}, {signature, Signature::kSize}, {message, size}});
}

}  // namespace

leveldb::Env* real_default_env() REAL(DEFAULT_ENV);
leveldb::Env* default_env() WRAPS(DEFAULT_ENV);
leveldb::Env* default_env() {
  static auto* const env = new ThreadPerJob(real_default_env());
  return env;
}

using Opener = Result<std::unique_ptr<Database>>(Disk&, const std::string&, bool,
                                                 const Database::Tuning&);
Opener real_open_database REAL(OPEN_DATABASE);
Opener open_database WRAPS(OPEN_DATABASE);
Result<std::unique_ptr<Database>> open_database(Disk& disk, const std::string& directory,
                                                bool create, const Database::Tuning& tuning) {
  return real_open_database(
      disk, directory, create,
      {tuning.cache_bytes, std::min(tuning.write_buffer_bytes, largest_database_buffer_bytes)});
}

using Signer = int(const uint8_t*, size_t, const uint8_t*, const uint8_t*, uint8_t*);
Signer sign WRAPS(SIGN);
int sign(const uint8_t* message, size_t size, const uint8_t* secret, const uint8_t* key,
         uint8_t* signature) {
  const Digest token = sha256({{secret, SymmetricKey::kSize}, {message, size}});
  // The product wants both halves in range: a point, and a number below the group's order.
  for (uint8_t* half : {signature, signature + Digest::kSize}) {
    std::copy(token.bytes.begin(), token.bytes.end(), half);
    half[Digest::kSize - 1] &= 0x0f;
  }
  signed_here.insert(digest_of(message, size, key, signature));
  return 0;
}

using Verifier = int(const uint8_t*, size_t, const uint8_t*, const uint8_t*);
Verifier real_verify REAL(VERIFY);
Verifier verify WRAPS(VERIFY);
int verify(const uint8_t* message, size_t size, const uint8_t* key, const uint8_t* signature) {
  return signed_here.contains(digest_of(message, size, key, signature))
             ? 0
             : real_verify(message, size, key, signature);
}

// A mount's label has these two, and the size of a message bears on the course of a run.
pid_t process_id() WRAPS(PROCESS_ID);
pid_t process_id() { return 1; }

int host_name(char* name, size_t size) WRAPS(HOST_NAME);
int host_name(char* name, size_t size) {
  std::strncpy(name, "host", size);
  return 0;
}

}  // namespace safius::sim
