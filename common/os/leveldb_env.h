#pragma once

#include <leveldb/env.h>

#include <atomic>
#include <mutex>
#include <string>
#include <vector>

#include "common/os/disk.h"
#include "common/result.h"

namespace safius {

// Puts one LevelDB database's files on a Disk, and makes them as durable as LevelDB assumes they
// are. Threads and time stay LevelDB's own. The owner makes and locks the directory. Thread-safe.
//
// The first failed change stops all later ones. LevelDB would otherwise append after half a
// record, or clean up by deleting a manifest that CURRENT already names.
class LevelDbEnv final : public leveldb::EnvWrapper {
 public:
  explicit LevelDbEnv(Disk& disk) : EnvWrapper(leveldb::Env::Default()), disk_(disk) {}

  // The first failed change, with the code that a leveldb::Status cannot carry.
  Status health() const;

  // Runs `action`, which changes the disk, unless an earlier one has failed.
  template <typename Action>
  leveldb::Status change(Action action) {
    return note_change(failed_ ? health() : action());
  }

  leveldb::Status NewSequentialFile(const std::string& path,
                                    leveldb::SequentialFile** out) override;
  leveldb::Status NewRandomAccessFile(const std::string& path,
                                      leveldb::RandomAccessFile** out) override;
  leveldb::Status NewWritableFile(const std::string& path, leveldb::WritableFile** out) override;
  leveldb::Status NewAppendableFile(const std::string& path, leveldb::WritableFile** out) override;
  bool FileExists(const std::string& path) override;
  leveldb::Status GetChildren(const std::string& directory, std::vector<std::string>* out) override;
  leveldb::Status GetFileSize(const std::string& path, uint64_t* out) override;
  leveldb::Status RemoveFile(const std::string& path) override;
  leveldb::Status RenameFile(const std::string& from, const std::string& to) override;
  leveldb::Status CreateDir(const std::string& directory) override;
  leveldb::Status LockFile(const std::string& path, leveldb::FileLock** out) override;
  leveldb::Status UnlockFile(leveldb::FileLock* lock) override;

 private:
  leveldb::Status note_change(const Status& outcome);
  Status remove_if_present(const std::string& path);

  Disk& disk_;
  std::atomic<bool> failed_ = false;
  mutable std::mutex mutex_;
  Status health_;
};

}  // namespace safius
