// nbdkit's entry points. They only translate.
#define NBDKIT_API_VERSION 2
#include <dlfcn.h>
#include <nbdkit-plugin.h>
#include <sys/prctl.h>

#include <cerrno>
#include <exception>

#include "common/log.h"
#include "common/log_journal.h"
#include "common/metrics/metrics.h"
#include "common/os/interrupt.h"
#include "common/os/process.h"
#include "common/os/secrecy.h"
#include "common/service/supervisor.h"
#include "nbd_volmgr/plugin/server.h"

namespace safius {
namespace {

using Connection = NbdServer::Connection;

constexpr size_t kMaxExtents = 65536;
// A client may close its sending side and still expect its answers.
constexpr Duration kGiveUpAfter = std::chrono::seconds(5);

// Never destroyed: nbdkit may exit while our threads run.
NbdServer& server() {
  static auto* const instance = new NbdServer;
  return *instance;
}

// NBD has few error numbers, and nbdkit turns any other into EINVAL.
int errno_of(Errc code) {
  switch (code) {
    case Errc::kNoSpace:
    case Errc::kQuota:
      return ENOSPC;
    case Errc::kDenied:
      return EPERM;
    case Errc::kInvalid:
      return EINVAL;
    case Errc::kInterrupted:
      return ESHUTDOWN;
    default:
      return EIO;
  }
}

template <typename Body>
int translate(Body body) {
  Status status;
  try {
    status = body();
  } catch (const std::exception& exception) {
    status = fail(Errc::kIo, "{}", exception.what());
  }
  if (status) return 0;
  nbdkit_error("%s", status.error().message.c_str());
  nbdkit_set_error(errno_of(status.error().code));
  return -1;
}

// A wait for a server ends once nbdkit is stopping or the client has gone.
template <typename Body>
int serve(Body body) {
  const InterruptScope scope([deadline = system_clock().now() + kGiveUpAfter] {
    return system_clock().now() >= deadline && nbdkit_nanosleep(0, 1) == -1;
  });
  return translate(body);
}

template <typename Use>
int on_volume(void* handle, uint32_t flags, Use use) {
  return serve([&] {
    return static_cast<Connection*>(handle)->shared->with_volume([&](Volume& volume) -> Status {
      TRY(use(volume));
      return (flags & NBDKIT_FLAG_FUA) != 0 ? volume.flush() : Status();
    });
  });
}

template <typename Use>
int transfer(std::string_view operation, uint32_t bytes, void* handle, uint32_t flags, Use use) {
  const metrics::Timer timer(operation);
  const int result = on_volume(handle, flags, use);
  if (result == 0) timer.add_bytes(bytes);
  return result;
}

void load() {
  log::to_callback([](log::Level level, std::string_view line) {
    const auto length = static_cast<int>(line.size());
    if (level >= log::Level::kWarning) {
      nbdkit_error("%.*s", length, line.data());
    } else {
      nbdkit_debug("%.*s", length, line.data());
    }
  });
}

// Before 1.34, a client that hangs up with replies pending aborts a parallel nbdkit. That release
// also added nbdkit_disconnect(), which tells us which nbdkit has loaded us.
int thread_model() {
  return dlsym(RTLD_DEFAULT, "nbdkit_disconnect") != nullptr
             ? NBDKIT_THREAD_MODEL_PARALLEL
             : NBDKIT_THREAD_MODEL_SERIALIZE_REQUESTS;
}

int after_fork() {
  // Where permitted: serving a local /dev/nbd must not wait for that device to reclaim memory.
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  // nbdkit's own log would give the journal no priorities.
  if (log::stderr_is_journal()) log::to_callback({});
  forbid_core_dumps();  // again, since nbdkit --user undoes it
  tune_allocator();
  return translate([] { return server().start().map(announce_ready); });
}

int list_exports(int /*readonly*/, int /*is_tls*/, nbdkit_exports* exports) {
  return serve([&]() -> Status {
    ASSIGN(const std::vector<std::string> names, server().export_names());
    for (const std::string& name : names) {
      if (nbdkit_add_export(exports, name.c_str(), nullptr) == -1) {
        return fail(Errc::kLimit, "there are too many volumes to list");
      }
    }
    return {};
  });
}

void* open(int readonly) {
  Connection* handle = nullptr;
  serve([&]() -> Status {
    const char* name = nbdkit_export_name();
    ASSIGN(Connection connection, server().open(name != nullptr ? name : "", readonly != 0));
    handle = new Connection(std::move(connection));
    return {};
  });
  return handle;
}

void close(void* handle) {
  const std::unique_ptr<Connection> connection(static_cast<Connection*>(handle));
  serve([&] {
    server().close(*connection);
    return Status();
  });
}

int64_t get_size(void* handle) {
  int64_t size = -1;
  on_volume(handle, 0, [&](Volume& volume) {
    size = static_cast<int64_t>(volume.size());
    return Status();
  });
  return size;
}

int block_size(void* handle, uint32_t* minimum, uint32_t* preferred, uint32_t* maximum) {
  *minimum = 1;
  *maximum = UINT32_MAX;
  return on_volume(handle, 0, [&](Volume& volume) {
    *preferred = volume.block_bytes();
    return Status();
  });
}

int pread(void* handle, void* buffer, uint32_t count, uint64_t offset, uint32_t /*flags*/) {
  const MutableBytes out(static_cast<uint8_t*>(buffer), count);
  return transfer("read", count, handle, 0,
                  [&](Volume& volume) { return volume.read(offset, out); });
}

int pwrite(void* handle, const void* buffer, uint32_t count, uint64_t offset, uint32_t flags) {
  const ByteView data(static_cast<const uint8_t*>(buffer), count);
  return transfer("write", count, handle, flags,
                  [&](Volume& volume) { return volume.write(offset, data); });
}

// Also for trim. Blocks are never rewritten in place, so zeros that stayed allocated would reserve
// nothing for later writes.
int zero(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  return transfer("zero", count, handle, flags,
                  [&](Volume& volume) { return volume.zero(offset, count); });
}

int flush(void* handle, uint32_t /*flags*/) {
  const metrics::Timer timer("flush");
  return on_volume(handle, 0, [](Volume& volume) { return volume.flush(); });
}

int extents(void* handle, uint32_t count, uint64_t offset, uint32_t flags, nbdkit_extents* out) {
  const size_t most = (flags & NBDKIT_FLAG_REQ_ONE) != 0 ? 1 : kMaxExtents;
  return on_volume(handle, 0, [&](Volume& volume) -> Status {
    ASSIGN(const std::vector<Extent> runs, volume.extents(offset, count, most));
    for (const Extent& run : runs) {
      const uint32_t type = run.is_hole ? NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO : 0;
      if (nbdkit_add_extent(out, run.offset, run.length, type) == -1) {
        return fail(Errc::kIo, "cannot report extents");
      }
    }
    return {};
  });
}

nbdkit_plugin describe_plugin() {
  const auto yes = [](void*) { return 1; };
  nbdkit_plugin plugin{};
  plugin.name = "safius";
  plugin.longname = "SAFIUS volumes";
  plugin.version = SAFIUS_VERSION;
  plugin.description = "Encrypted, signed volumes on untrusted storage";
  plugin.config_help =
      "profile=DIR           (required) The client's directory, such as SITE/client.\n"
      "passphrase-file=FILE  Holds the passphrase of the profile's key.\n"
      "volume=NAME           Serve this volume alone; otherwise the export name selects it.\n"
      "snapshot=NAME         Serve the volumes of this snapshot, read-only.\n"
      "as=USER               With a host's profile: the user to act for.\n"
      "readonly=true         Refuse writes, and share the volume with other readers.\n"
      "hang-up=true          On SIGTERM, disconnect the clients of a Unix socket.\n"
      "metrics-listen=HOST:PORT  Serve Prometheus metrics there.\n"
      "cache-size=SIZE       Memory for caching and write-back (256M).\n"
      "commit-interval=TIME  How long a write may stay uncommitted (1s).\n"
      "lock-idle-time=TIME   How long an unused lock is kept (30s).\n"
      "signing=async|sync    Sign stores in batches, or each before its write returns.";
  plugin.magic_config_key = "profile";
  plugin.load = load;
  plugin.config = [](const char* key, const char* value) {
    return translate([&] { return server().configure(key, value); });
  };
  plugin.config_complete = [] { return translate([] { return server().finish_configuration(); }); };
  plugin.thread_model = thread_model;
  plugin.get_ready = [] { return translate([] { return server().check(); }); };
  plugin.after_fork = after_fork;
  plugin.cleanup = [] { translate([] { return server().stop(); }); };
  plugin.list_exports = list_exports;
  plugin.default_export = [](int, int) { return server().fixed_volume().c_str(); };
  plugin.open = open;
  plugin.close = close;
  plugin.get_size = get_size;
  plugin.block_size = block_size;
  plugin.can_write = [](void* handle) {
    return static_cast<Connection*>(handle)->writable ? 1 : 0;
  };
  plugin.can_multi_conn = yes;
  plugin.can_fast_zero = yes;
  plugin.can_fua = [](void*) { return NBDKIT_FUA_NATIVE; };
  plugin.pread = pread;
  plugin.pwrite = pwrite;
  plugin.zero = zero;
  plugin.trim = zero;
  plugin.flush = flush;
  plugin.extents = extents;
  return plugin;
}

nbdkit_plugin definition = describe_plugin();

}  // namespace
}  // namespace safius

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#pragma GCC visibility push(default)
NBDKIT_REGISTER_PLUGIN(safius::definition)
#pragma GCC visibility pop
