#pragma once

#include <string>

#include "tools/site/layout.h"

// Where a site keeps storaged's data. In all of these an empty `storage` stands for the default,
// and any other is a directory or the URL of a bucket.
namespace safius::tools {

// The value of --storage as an absolute directory or a plain URL. Changes nothing.
Result<std::string> parse_storage(const SiteLayout& site, const std::string& text);

// Whether `directory` is absent, or holds nothing but a fresh filesystem's lost+found.
Result<bool> is_vacant(const std::string& directory);

bool is_bucket(const std::string& storage);

// Makes the directory. kExists unless it is vacant.
Status prepare_new_storage(const SiteLayout& site, const std::string& storage);

// Lines for storaged.conf. A directory within the site is relative, so that it moves along. A
// bucket is noted with its endpoint and region, but not with the credentials.
Result<std::string> storage_settings(const SiteLayout& site, const std::string& storage);

// For a complete site. Fails if `storage` is not the one that it remembers, or if the site is a
// copy that would share its storage with the original.
Status confirm_storage(const SiteLayout& site, const std::string& storage);

}  // namespace safius::tools
