#include "tools/device/export.h"

#include <unistd.h>

#include <cerrno>
#include <filesystem>

#include "common/os/env.h"
#include "common/text.h"
#include "nbd_volmgr/profile.h"
#include "tools/device/helper_programs.h"

namespace safius::tools {

Status ExportRequest::add_options(std::string_view list) {
  for (const std::string_view option : split(list, ',')) {
    if (option.empty()) continue;
    if (option == "ro" || option == "rw") {
      settings.push_back(fmt::format("readonly={}", option == "ro"));
      continue;
    }
    const size_t equals = option.find('=');
    const std::string_view value =
        equals == std::string_view::npos ? "" : option.substr(equals + 1);
    const std::string_view key = option.substr(0, equals);
    const Status valid = key == "snapshot" ? check_name(key, value) : Settings().set(key, value);
    if (!valid && valid.error().code == Errc::kNotFound) {
      return fail(Errc::kInvalid,
                  "unknown option {}; use ro, snapshot=NAME, or a setting such as cache-size=512M",
                  quote(option));
    }
    TRY(valid);
    settings.emplace_back(option);
  }
  return {};
}

std::vector<std::string> ExportRequest::nbdkit_arguments(const std::string& socket) const {
  std::vector<std::string> words = {"--unix", socket, find_plugin(), "profile=" + profile,
                                    "volume=" + volume};
  if (!acting_user.empty()) words.push_back("as=" + acting_user);
  if (!passphrase_file.empty()) words.push_back("passphrase-file=" + passphrase_file);
  if (const auto& where = metrics_listen.endpoint)
    words.push_back("metrics-listen=" + where->str());
  words.insert(words.end(), settings.begin(), settings.end());
  return words;
}

Status become_export(const ExportRequest& request, const std::string& socket) {
  ASSIGN(std::string nbdkit, find_program("nbdkit", "nbdkit"));
  if (std::error_code error; std::filesystem::is_socket(socket, error)) {
    const Env env = system_env();
    const Instant deadline = env.clock.now() + std::chrono::seconds(5);
    if (env.network.connect({Endpoint::Kind::kUnix, socket}, deadline)) {
      return fail(Errc::kBusy, "a server already listens on {}; stop it first", quote(socket));
    }
    std::filesystem::remove(socket, error);
  }
  std::string foreground = "--foreground";
  std::vector<std::string> words = request.nbdkit_arguments(socket);
  words.emplace_back("hang-up=true");
  std::vector<char*> argv = {nbdkit.data(), foreground.data()};
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  execv(nbdkit.c_str(), argv.data());
  return fail_errno(errno, "cannot run " + quote(nbdkit));
}

}  // namespace safius::tools
