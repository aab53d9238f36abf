#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "nbd_volmgr/volume_manager.h"
#include "tools/transfer/copy.h"

// Copying between a volume and a file, a block device or an NBD export. Durable on success.
namespace safius::tools {

struct TransferRequest {
  std::string volume;
  std::string location;  // a path or an NBD URI
  CopyControl control;

  // Only for an import.
  std::optional<uint64_t> block_bytes;
  std::optional<Codec> codec;
  bool overwrite = false;
};

// Creates the volume, or fills one that is large enough and, without `overwrite`, empty; past the
// source's end it then reads as zeros. A failure removes a volume that this call created, and
// leaves any other partly filled.
Result<CopyTotals> import_volume(VolumeManager& manager, const TransferRequest& request);

// A failure leaves a file as it was, and a device or an NBD export partly written. Their bytes
// past the volume's size are never touched.
Result<CopyTotals> export_volume(VolumeManager& manager, const TransferRequest& request);

}  // namespace safius::tools
