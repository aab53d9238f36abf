#pragma once

#include <string>

#include "tools/site/layout.h"

// Where a site keeps storaged's data. In all of these an empty `storage` stands for the default.
namespace safius::tools {

// The value of --storage as an absolute directory. Changes nothing.
Result<std::string> parse_storage(const SiteLayout& site, const std::string& text);

// Whether `directory` is absent, or holds nothing but a fresh filesystem's lost+found.
Result<bool> is_vacant(const std::string& directory);

// Makes the directory. kExists unless it is vacant.
Status prepare_new_storage(const SiteLayout& site, const std::string& storage);

// For data-dir: relative if it lies within the site, so that it moves along.
std::string storage_setting(const SiteLayout& site, const std::string& storage);

// For a complete site. Fails if `storage` is not the one that it remembers, or if the site is a
// copy that would share its storage with the original.
Status confirm_storage(const SiteLayout& site, const std::string& storage);

}  // namespace safius::tools
