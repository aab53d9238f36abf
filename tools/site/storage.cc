#include "tools/site/storage.h"

#include <algorithm>
#include <filesystem>

#include "common/text.h"
#include "storaged/s3/settings.h"

namespace safius::tools {
namespace {

bool is_within(const std::string& path, const std::string& directory) {
  return path == directory || path.starts_with(directory + "/");
}

std::string default_storage(const SiteLayout& site) { return site.home(kStoraged) + "/data"; }

Result<std::string> remembered_storage(const SiteLayout& site) {
  std::string directory;
  storaged::BucketSettings bucket;
  Options options;
  bucket.bind(options);
  options.path("data-dir", &directory, "");
  options.skip_unknown_settings();
  ASSIGN(const std::string contents, read_file(system_disk(), site.config(kStoraged), kMiB));
  TRY(options.parse_file(site.config(kStoraged), contents));
  if (bucket.is_set()) return bucket.url.str();
  return directory.empty() ? default_storage(site) : resolve_path(directory);
}

// Two copies on one store would each free blocks that the other needs. So a site whose storage
// lies elsewhere notes its own path, and a copy finds the original's there.
Status check_sole_user(const SiteLayout& site, const std::string& storage) {
  const std::string note = site.home(kStoraged) + "/site-path";
  const SiteLayout before{read_file(system_disk(), note, 8 * kKiB).value_or("")};
  if (before.root == site.root) return {};
  std::error_code gone;
  if (!before.root.empty() && !std::filesystem::equivalent(before.root, site.root, gone) &&
      remembered_storage(before).value_or("") == storage) {
    return fail(Errc::kBusy,
                "this site is a copy of {}, and both keep their data in {}; remove one of them, or "
                "copy the data too and set {} in {}",
                quote(before.root), quote(storage), is_bucket(storage) ? "storage" : "data-dir",
                quote(site.config(kStoraged)));
  }
  return replace_file(system_disk(), note, site.root);
}

}  // namespace

Result<std::string> parse_storage(const SiteLayout& site, const std::string& text) {
  if (text.empty()) return "";
  if (text.find("://") != std::string::npos) {
    ASSIGN(const storaged::BucketUrl url, storaged::BucketUrl::parse(text));
    return url.str();
  }
  ASSIGN(std::string storage, resolve_path(text));
  if (storage.find_first_of("\r\n") != std::string::npos) {
    return fail(Errc::kInvalid, "the path {} has a line break; choose another", quote(storage));
  }
  bool overlaps = is_within(site.root, storage) || storage == site.home(kStoraged);
  for (const std::string& part :
       {site.mount_point(), site.profile(), site.run(), site.home(kLhashd)}) {
    overlaps = overlaps || is_within(storage, part);
  }
  if (!overlaps) return storage;
  return fail(Errc::kInvalid,
              "the storage {} overlaps the site's own files; name another directory",
              quote(storage));
}

Result<bool> is_vacant(const std::string& directory) {
  if (!system_disk().exists(directory)) return true;
  ASSIGN(const std::vector<std::string> names, system_disk().list(directory));
  return std::all_of(names.begin(), names.end(),
                     [](const std::string& name) { return name == "lost+found"; });
}

bool is_bucket(const std::string& storage) { return storage.starts_with("s3://"); }

Status prepare_new_storage(const SiteLayout& site, const std::string& storage) {
  if (is_bucket(storage)) return {};
  const std::string directory = storage.empty() ? default_storage(site) : storage;
  ASSIGN(const bool vacant, is_vacant(directory));
  if (!vacant) {
    return fail(Errc::kExists,
                "the storage {} is not empty, and may hold another site's data; name a new or "
                "empty directory",
                quote(directory));
  }
  // One within the site is left to storaged, so that an unfinished site has only known parts.
  return is_within(directory, site.root) ? Status() : system_disk().make_directories(directory);
}

Result<std::string> storage_settings(const SiteLayout& site, const std::string& storage) {
  if (storage.empty()) return "data-dir = data\n";
  if (!is_bucket(storage)) {
    const std::string relative =
        std::filesystem::path(storage).lexically_relative(site.home(kStoraged));
    return fmt::format("data-dir = {}\n",
                       spell_setting(is_within(storage, site.root) ? relative : storage));
  }
  storaged::BucketSettings bucket;
  ASSIGN(bucket.url, storaged::BucketUrl::parse(storage));
  TRY(bucket.locate());
  std::string lines = fmt::format("data-dir = data\nstorage = {}\n", storage);
  if (!bucket.endpoint.empty()) lines += fmt::format("s3-endpoint = {}\n", bucket.endpoint);
  if (!bucket.region.empty()) lines += fmt::format("s3-region = {}\n", bucket.region);
  return lines;
}

Status confirm_storage(const SiteLayout& site, const std::string& storage) {
  ASSIGN(const std::string remembered, remembered_storage(site));
  if (is_bucket(storage) && !is_bucket(remembered)) {
    return fail(
        Errc::kExists,
        "this site already keeps its data in {}; to change that, stop the site, add "
        "`storage = {}` to {}, and run `safius-storaged --move-packs --config` on that file",
        quote(remembered), storage, quote(site.config(kStoraged)));
  }
  if (!storage.empty() && storage != remembered) {
    return fail(Errc::kExists,
                "this site already keeps its data in {}; to change that, stop the site, move the "
                "data and set {} in {}",
                quote(remembered), is_bucket(remembered) ? "storage" : "data-dir",
                quote(site.config(kStoraged)));
  }
  return is_within(remembered, site.root) ? Status() : check_sole_user(site, remembered);
}

}  // namespace safius::tools
