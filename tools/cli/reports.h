#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "nbd_volmgr/volume.h"
#include "tools/site/maintenance.h"
#include "tools/site/status.h"
#include "tools/site/up_down.h"
#include "tools/transfer/copy.h"

// What the commands print: for people, or with `json` for scripts. Each result ends in a newline.
namespace safius::tools {

std::string render(const SiteLayout& site, const UpReport& report, bool json);
std::string render(const SiteStatus& status, bool json);
std::string render(const std::vector<VolumeInfo>& volumes, bool json);
std::string render(const Collected& collected, bool json);

// `verb` is as "Created".
std::string render_volume_change(std::string_view verb, const std::string& name, uint64_t size,
                                 bool json);
std::string render_transfer(std::string_view verb, const std::string& name,
                            const CopyTotals& totals, bool json);

}  // namespace safius::tools
