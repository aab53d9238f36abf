#pragma once

#include <filesystem>
#include <random>
#include <string>

#include "common/os/interrupt.h"
#include "nbd_volmgr/volume.h"
#include "tests/support/cuttable_network.h"
#include "tests/support/test_site.h"

namespace safius::testing {

using std::chrono_literals::operator""ms;
using std::chrono_literals::operator""s;
using std::chrono_literals::operator""h;

inline std::string pattern(size_t size, uint64_t seed) {
  std::string bytes(size + 8, '\0');
  uint64_t word = seed * 0x9e3779b97f4a7c15 + 1;
  for (size_t at = 0; at < size; at += 8) {
    word = word * 6364136223846793005 + 1442695040888963407;
    std::memcpy(&bytes[at], &word, 8);
  }
  bytes.resize(size);
  return bytes;
}

// An inode of its own, as the top of a new share.
inline Filegroup make_share(VolumeManager& manager, const std::string& name = "share",
                            uint32_t record_bytes = kChunkBytes) {
  return must(manager.create_filegroup(name, FilegroupKind::kShare, record_bytes, 0, {}));
}

inline Status write_to(VolumeManager& manager, InodeNumber inode, uint64_t offset,
                       std::string_view data) {
  ASSIGN(const Pin pin, manager.pin(inode, LockMode::kExclusive));
  ASSIGN(Update update, manager.begin_update({&pin}, UpdateKind::kGrow, data.size()));
  return pin->write(update, offset, bytes_of(data));
}

inline Result<std::string> read_from(VolumeManager& manager, InodeNumber inode, uint64_t offset = 0,
                                     size_t length = 4 * kMiB) {
  ASSIGN(const Pin pin, manager.pin(inode, LockMode::kShared));
  std::string bytes(std::min(length, pin->size() - std::min(offset, pin->size())), 'x');
  ASSIGN(const size_t count, pin->read(offset, mutable_bytes_of(bytes)));
  bytes.resize(count);
  return bytes;
}

// Empties the inodes, after which each has its own block and nothing else may be left in the store.
inline void expect_no_leak(const TestSite& site, VolumeManager& manager,
                           std::initializer_list<InodeNumber> inodes) {
  for (const InodeNumber inode : inodes) {
    must(manager.resize(must(manager.pin(inode, LockMode::kExclusive)), 0));
  }
  must(manager.settle());
  EXPECT_EQ(site.store_status().references(), inodes.size());
}

template <typename Condition>
void await(Condition holds) {
  const Instant deadline = system_clock().now() + 120s;
  while (!holds()) {
    if (system_clock().now() > deadline) throw std::runtime_error("the condition never held");
    system_clock().sleep_for(2ms);
  }
}

// A fileserver that commits only when it must, on a network and a disk of the test's choice.
struct Client {
  explicit Client(const TestSite& site, const std::string& name = "client",
                  Disk& disk = system_disk())
      : Client(site.profile(name), disk) {}
  explicit Client(Profile profile, Disk& disk = system_disk()) {
    const std::string name = std::filesystem::path(profile.directory).filename();
    profile.settings.commit_interval = 1h;
    manager =
        must(VolumeManager::start({disk, network, system_clock(), system_random()}, profile, name));
  }
  VolumeManager& operator*() const { return *manager; }
  VolumeManager* operator->() const { return manager.get(); }

  CuttableNetwork network;
  std::unique_ptr<VolumeManager> manager;
};

}  // namespace safius::testing
