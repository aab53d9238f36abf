#pragma once

#include <optional>

#include "tests/sim/site.h"

namespace safius::sim {

// Uses one run of a fileserver, and tells the model all that it does and sees. The top of the share
// is a directory, whose xattrs name the files. Any number of threads may call it.
class Application final : public CacheObserver {
 public:
  Application(Site& site, VolumeManager& manager);
  ~Application() override;

  // Each makes its choices by the dice.
  Status use_files();
  Status use_volume();

  Status flush();
  Status close();
  // Changes the directory, even in a full store, and flushes.
  Status leave_mark();
  // Reads every byte. With the time that it was asked for, the manager's is a snapshot.
  Status read_everything(std::optional<Tick> snapshot = std::nullopt);
  Status delete_everything();

  Instant on_recall(InodeNumber, LockMode) override { return Instant::min(); }
  void on_loss(InodeNumber) override { model_.on_loss(run_); }

 private:
  // An inode that has been found to be at `version`.
  struct Opened {
    Pin pin;
    const Version* version = nullptr;
  };

  // kStale if it is gone.
  Result<Opened> open(InodeNumber inode, LockMode mode);
  Result<Opened> inspect(Tick began, InodeNumber inode, Result<Pin> pin);
  Version& change(Opened& opened, Tick began, const Edit& edit);
  Status edit(Opened& opened, const Edit& edit);
  Status write(Opened& opened, Update& update, Tick began, const Edit& edit);
  Status write_together(InodeNumber first, InodeNumber second);
  Status create(const std::string& name);
  Status unlink(const std::string& name);
  Status as_flush(const std::function<Status()>& call);

  Site& site_;
  Model& model_;
  VolumeManager& manager_;
  const RunId run_;
};

}  // namespace safius::sim
