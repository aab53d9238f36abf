#include "common/os/probe.h"

#include <array>

#include "common/limits.h"

namespace safius {
namespace {

// A disk that fails every write may still reserve space.
Status try_out(File& file, uint64_t bytes) {
  TRY(file.allocate(0, bytes));
  const std::string chunk(kChunkBytes, '\xff');
  TRY(file.write_at(0, std::array{bytes_of(chunk)}));
  return file.sync();
}

}  // namespace

Status probe_disk(Disk& disk, const std::string& path, uint64_t bytes) {
  ASSIGN(auto file, disk.open(path, OpenMode::kOpenOrCreate));
  const Status tried = try_out(*file, bytes);
  file.reset();
  Status removed = disk.remove(path);
  TRY(tried);
  return removed;
}

}  // namespace safius
