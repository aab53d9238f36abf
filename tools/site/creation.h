#pragma once

#include <cstdint>
#include <string>

#include "common/os/descriptor.h"
#include "tools/site/layout.h"

// Making a site's directory, and telling whether a directory is one.
namespace safius::tools {

// Waits until no other `up` or `down` is at work on the site, and keeps them out while the result
// lives. The directory must exist.
Result<Descriptor> lock_site(const SiteLayout& site);

enum class SiteState : uint8_t {
  kEmpty,
  kUnfinished,  // its creation was cut short, so it holds no data
  kComplete,
};

// kExists if the directory holds something other than a site.
Result<SiteState> inspect_site(const SiteLayout& site);

// Makes the keys, the settings and lhashd's state in an empty or unfinished site. `storage` is an
// absolute directory for storaged's data, or empty for the default. `passphrase`, for the
// administrator's key, may be empty. After a failure or a crash the site is empty or unfinished.
Status create_site(const SiteLayout& site, const std::string& storage, std::string_view passphrase,
                   const Descriptor& lock);

}  // namespace safius::tools
