#include "nbd_volmgr/tree/node_loader.h"

namespace safius {

Result<bool> NodeLoader::open(Pointer pointer, const NodePlace& place, StoredNode& out) {
  auto& loaded = loaded_.at(place.level);
  if (!loaded || loaded->first != pointer.address) {
    if (auto cached = reader_.find(pointer.address, pointer.size)) {
      loaded.emplace(pointer.address, std::move(*cached));
    } else {
      lock_.unlock();
      loaded.emplace(pointer.address, reader_.get(pointer.address, pointer.size));
      lock_.lock();
      return false;
    }
  }
  TRY(loaded->second);
  const ByteView ciphertext = loaded->second->bytes;
  decrypt_part(pointer.key, 0, ciphertext, out.receive(ciphertext.size()));
  if (const Status parsed = out.parse(place, record_bytes_); !parsed) {
    return fail(Errc::kCorrupt, "block {} is malformed: {}", pointer.address.hex(),
                parsed.error().message);
  }
  return true;
}

}  // namespace safius
