#include "tools/transfer/transfer.h"

#include "common/os/interrupt.h"
#include "common/text.h"
#include "nbd_volmgr/volume.h"

namespace safius::tools {
namespace {

constexpr size_t kExtentsAtOnce = 1024;

// As a target, the volume must start as one hole.
class VolumeImage : public Image {
 public:
  explicit VolumeImage(Volume& volume) : volume_(volume) {}

  uint64_t size() const override { return volume_.size(); }
  Result<std::vector<Extent>> extents(uint64_t offset) override {
    return volume_.extents(offset, size() - offset, kExtentsAtOnce);
  }
  Status read(uint64_t offset, MutableBytes out) override { return volume_.read(offset, out); }
  Status write(uint64_t offset, ByteView data) override { return volume_.write(offset, data); }
  Status zero(uint64_t /*offset*/, uint64_t /*length*/) override { return {}; }
  Status finish() override { return volume_.flush(); }

 private:
  Volume& volume_;
};

// `size` is given for a target.
Result<std::unique_ptr<Image>> open_location(const TransferRequest& request,
                                             std::optional<uint64_t> size) {
  const std::string& location = request.location;
  const std::string_view text = location;
  const InterruptScope scope(request.control.stop_wanted);
  if (is_nbd_uri(location)) return open_nbd(location, size.has_value());
  if (text == "-" || text.starts_with("nbd:") || text.find("://") < text.find('/')) {
    return fail(Errc::kInvalid,
                "cannot copy through {}; name a file, a block device, nbd://HOST/NAME or "
                "nbd+unix:///NAME?socket=PATH",
                quote(location));
  }
  return size ? open_file_target(location, *size) : open_file_source(location);
}

Status check_fits(const std::string& source, uint64_t source_bytes, const std::string& target,
                  uint64_t target_bytes) {
  if (source_bytes <= target_bytes) return {};
  return fail(Errc::kNoSpace, "{} is too small: it has {} bytes, and {} has {}; make it larger",
              target, target_bytes, source, source_bytes);
}

Status check_reusable(const Volume& volume, const Image& source, const TransferRequest& request) {
  const std::string name = "volume " + quote(request.volume);
  TRY(check_fits(quote(request.location), source.size(), name, volume.size()));
  if (request.block_bytes && *request.block_bytes != volume.block_bytes()) {
    return fail(Errc::kExists, "{} exists with blocks of {}; leave out --block-size, or delete it",
                name, format_size(volume.block_bytes()));
  }
  if (volume.allocated_bytes() == 0 || request.overwrite) return {};
  return fail(Errc::kExists, "{} holds data; choose another name, or add --overwrite to replace it",
              name);
}

Result<CopyTotals> fill(Volume& volume, Image& source, const CopyControl& control) {
  if (volume.allocated_bytes() > 0) {
    const InterruptScope scope(control.stop_wanted);
    TRY(volume.zero(0, volume.size()));
  }
  VolumeImage target(volume);
  return copy_image(source, target, volume.block_bytes(), control);
}

Failure with_aftermath(const Error& cause, std::string_view aftermath) {
  return fail(cause.code, "{}; {}",
              cause.code == Errc::kInterrupted ? "interrupted" : cause.message, aftermath);
}

Status check_same_codec(VolumeManager& manager, const TransferRequest& request) {
  if (!request.codec) return {};
  ASSIGN(const Filegroup volume, find_volume(manager, request.volume));
  if (volume.codec == *request.codec) return {};
  return fail(Errc::kExists,
              "volume {} exists with the compression '{}'; leave out --compression, or change it "
              "with `safius share compress`",
              quote(request.volume), name_of(volume.codec));
}

Result<CopyTotals> import_into_new(VolumeManager& manager, Image& source,
                                   const TransferRequest& request) {
  TRY(create_volume(manager, request.volume, source.size(),
                    request.block_bytes.value_or(kVolumeRecordBytes),
                    request.codec.value_or(Codec::kNone)));
  ASSIGN(const auto volume, Volume::open(manager, request.volume, true));
  Result<CopyTotals> totals = fill(*volume, source, request.control);
  if (totals) return totals;
  const Status removed = volume->destroy();
  return with_aftermath(
      totals.error(),
      removed ? fmt::format("the unfinished volume {} was removed", quote(request.volume))
              : fmt::format("delete the unfinished volume {}, which could not be removed: {}",
                            quote(request.volume), removed.error().message));
}

}  // namespace

Result<CopyTotals> import_volume(VolumeManager& manager, const TransferRequest& request) {
  ASSIGN(const std::unique_ptr<Image> source, open_location(request, std::nullopt));
  if (source->size() == 0 || source->size() > kMaxFileBytes) {
    return fail(Errc::kLimit, "{} has {} bytes, and a volume has from 1 byte to {}",
                quote(request.location), source->size(), format_size(kMaxFileBytes));
  }
  const auto existing = Volume::open(manager, request.volume, true);
  if (!existing && existing.error().code == Errc::kNotFound) {
    return import_into_new(manager, *source, request);
  }
  TRY(existing);
  TRY(check_reusable(**existing, *source, request));
  TRY(check_same_codec(manager, request));
  Result<CopyTotals> totals = fill(**existing, *source, request.control);
  if (totals) return totals;
  return with_aftermath(totals.error(),
                        fmt::format("volume {} is only partly filled", quote(request.volume)));
}

Result<CopyTotals> export_volume(VolumeManager& manager, const TransferRequest& request) {
  ASSIGN(const auto volume, Volume::open(manager, request.volume, false));
  ASSIGN(const std::unique_ptr<Image> target, open_location(request, volume->size()));
  TRY(check_fits("volume " + quote(request.volume), volume->size(), quote(request.location),
                 target->size()));
  VolumeImage source(*volume);
  Result<CopyTotals> totals = copy_image(source, *target, volume->block_bytes(), request.control);
  return totals ? totals : with_aftermath(totals.error(), "the export is not complete");
}

}  // namespace safius::tools
