#include "tools/cli/admin_commands.h"

#include <array>

#include "common/text.h"
#include "tools/cli/progress.h"
#include "tools/cli/reports.h"
#include "tools/cli/stop_signals.h"
#include "tools/site/maintenance.h"
#include "tools/transfer/transfer.h"

namespace safius::tools {
namespace {

// The operands of a command whose first is a volume's name.
Result<std::vector<std::string>> parse_volume_command(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  ASSIGN(std::vector<std::string> operands, call.parse());
  TRY(check_name("volume", operands[0]));
  return operands;
}

Result<uint64_t> parse_volume_size(const std::string& text) {
  ASSIGN(const uint64_t size, parse_size(text));
  if (size > 0 && size <= kMaxFileBytes) return size;
  return fail(Errc::kInvalid, "a volume's size must be from 1 byte to {}, not {}",
              format_size(kMaxFileBytes), quote(text));
}

void bind_block_size(Invocation& call, uint64_t* bytes) {
  call.options().size("block-size", bytes, "a power of two from 4k to 1M (default: 16k)");
}

Status check_block_size(uint64_t bytes) {
  if (is_record_size(bytes)) return {};
  return fail(Errc::kInvalid, "the block size must be a power of two from 4k to 1M, not {} bytes",
              bytes);
}

void bind_compression(Invocation& call, std::string* name) {
  *name = name_of(Codec::kNone);
  call.options().text("compression", name, "zstd or none (default: none)");
}

void bind_snapshot(Invocation& call, std::string* name) {
  call.options().text("snapshot", name, "read this snapshot in place of the live site");
}

Status check_snapshot(Invocation& call, const std::string& name) {
  return call.options().given("snapshot") ? check_name("snapshot", name) : Status();
}

Status as_fileserver(const Invocation& call, const std::string& job, const FileserverWork& work,
                     const std::string& snapshot = {}) {
  ASSIGN(Profile profile, call.profile());
  profile.snapshot = snapshot;
  return with_fileserver(profile, "safius-admin " + job, work);
}

Status run_create(Invocation& call) {
  uint64_t block_bytes = kVolumeRecordBytes;
  bind_block_size(call, &block_bytes);
  std::string compression;
  bind_compression(call, &compression);
  ASSIGN(const auto operands, parse_volume_command(call));
  ASSIGN(const uint64_t size, parse_volume_size(operands[1]));
  TRY(check_block_size(block_bytes));
  ASSIGN(const Codec codec, parse_codec(compression));
  TRY(as_fileserver(call, "volume create", [&](VolumeManager& manager) {
    return create_volume(manager, operands[0], size, block_bytes, codec);
  }));
  print(render_volume_change("Created", operands[0], size, call.json()));
  return {};
}

Status run_list(Invocation& call) {
  std::string snapshot;
  bind_snapshot(call, &snapshot);
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  TRY(check_snapshot(call, snapshot));
  const auto list = [&](VolumeManager& manager) -> Status {
    ASSIGN(const std::vector<VolumeInfo> volumes, list_volumes(manager));
    print(render(volumes, call.json()));
    for (const VolumeInfo& volume : volumes) {
      if (volume.damage.empty()) continue;
      return fail(Errc::kCorrupt, "volume {} is damaged: {}", quote(volume.filegroup.name),
                  volume.damage);
    }
    return {};
  };
  return as_fileserver(call, "volume list", list, snapshot);
}

Status run_resize(Invocation& call) {
  bool shrink = false;
  call.options().flag("shrink", &shrink, "allow a smaller size, and lose the data past it");
  ASSIGN(const auto operands, parse_volume_command(call));
  ASSIGN(const uint64_t size, parse_volume_size(operands[1]));
  TRY(as_fileserver(call, "volume resize", [&](VolumeManager& manager) {
    return resize_volume(manager, operands[0], size, shrink);
  }));
  print(render_volume_change("Resized", operands[0], size, call.json()));
  return {};
}

Status run_delete(Invocation& call) {
  ASSIGN(const auto operands, parse_volume_command(call));
  uint64_t size = 0;
  TRY(as_fileserver(call, "volume delete", [&](VolumeManager& manager) -> Status {
    ASSIGN(const auto volume, Volume::open(manager, operands[0], true));
    size = volume->size();
    return volume->destroy();
  }));
  print(render_volume_change("Deleted", operands[0], size, call.json()));
  return {};
}

using Transfer = Result<CopyTotals> (*)(VolumeManager&, const TransferRequest&);

Status run_transfer(const Invocation& call, const char* job, const char* verb, Transfer transfer,
                    TransferRequest& request, const std::string& snapshot = {}) {
  const StopSignals signals;
  CopyTotals totals;
  const auto copy = [&](VolumeManager& manager) -> Status {
    ProgressLine progress(request.volume);
    request.control = {StopSignals::received,
                       [&](const CopyTotals& so_far) { progress.show(so_far); }};
    ASSIGN(totals, transfer(manager, request));
    return {};
  };
  TRY(as_fileserver(call, job, copy, snapshot));
  print(render_transfer(verb, request.volume, totals, call.json()));
  return {};
}

Status run_import(Invocation& call) {
  TransferRequest request;
  uint64_t block_bytes = kVolumeRecordBytes;
  bind_block_size(call, &block_bytes);
  std::string compression;
  bind_compression(call, &compression);
  call.options().flag("overwrite", &request.overwrite, "replace the data of an existing volume");
  ASSIGN(const auto operands, parse_volume_command(call));
  TRY(check_block_size(block_bytes));
  ASSIGN(const Codec codec, parse_codec(compression));
  if (call.options().given("block-size")) request.block_bytes = block_bytes;
  if (call.options().given("compression")) request.codec = codec;
  request.volume = operands[0];
  request.location = operands[1];
  return run_transfer(call, "volume import", "Imported", import_volume, request);
}

Status run_export(Invocation& call) {
  std::string snapshot;
  bind_snapshot(call, &snapshot);
  ASSIGN(const auto operands, parse_volume_command(call));
  TRY(check_snapshot(call, snapshot));
  TransferRequest request{.volume = operands[0], .location = operands[1]};
  return run_transfer(call, "volume export", "Exported", export_volume, request, snapshot);
}

Status run_gc(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const Collected collected, collect_garbage(profile));
  print(render(collected, call.json()));
  return {};
}

constexpr std::array<Command, 7> kAdminCommands = {{
    {"volume create", "NAME SIZE", "Create an empty, thin volume", run_create},
    {"volume list", "", "List the volumes and who is using them", run_list},
    {"volume resize", "NAME SIZE", "Change a volume's size", run_resize},
    {"volume delete", "NAME", "Delete a volume and free its blocks", run_delete},
    {"volume import", "NAME SOURCE", "Fill a volume from a file, block device or NBD URI",
     run_import},
    {"volume export", "NAME TARGET", "Copy a volume to a file, block device or NBD URI",
     run_export},
    {"gc", "", "Finish pending frees and return the space to the disk", run_gc},
}};

}  // namespace

std::span<const Command> admin_commands() { return kAdminCommands; }

}  // namespace safius::tools
