#include "tools/site/layout.h"

#include <filesystem>

#include "common/text.h"
#include "nbd_volmgr/people/own_key.h"

namespace safius::tools {

Result<SiteLayout> SiteLayout::at(const std::string& directory) {
  ASSIGN(std::string root, resolve_path(directory));
  return SiteLayout{std::move(root)};
}

Result<std::string> resolve_path(const std::string& path) {
  std::error_code error;
  std::filesystem::path resolved = std::filesystem::absolute(path, error);
  if (!error) resolved = std::filesystem::weakly_canonical(resolved, error);
  if (error) return fail_errno(error.value(), "cannot locate " + quote(path));
  return (resolved.has_filename() ? resolved : resolved.parent_path()).string();
}

Result<std::string> locate_profile(const std::string& directory) {
  Disk& disk = system_disk();
  ASSIGN(const SiteLayout named, SiteLayout::at(directory));
  if (!disk.exists(Profile::config_path(named.root)) &&
      disk.exists(Profile::config_path(named.profile()))) {
    return fail(Errc::kInvalid, "{} is a site, not a profile; name {}", quote(directory),
                quote(named.profile()));
  }
  return named.root;
}

Result<Profile> load_profile(const std::string& directory, const std::string& passphrase_file) {
  ASSIGN(const std::string located, locate_profile(directory));
  PassphraseSource passphrase(passphrase_file);
  return open_profile(system_env(), located, passphrase);
}

}  // namespace safius::tools
