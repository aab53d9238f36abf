#include "fs/login.h"

#include <sys/xattr.h>
#include <unistd.h>

#include <sstream>

#include "common/text.h"
#include "fs/fuse/control.h"
#include "fs/fuse/mount_table.h"

namespace safius {
namespace {

Result<std::string> ask_mount(const std::string& directory, const std::string& request) {
  ASSIGN(const std::optional<fs::MountPoint> mount, fs::find_mount(directory));
  if (!mount) return fail(Errc::kNotFound, "SAFIUS is not mounted on {}", quote(directory));
  // Any user can mount something that calls itself SAFIUS, and collect the tokens shown to it.
  if (mount->owner != 0 && mount->owner != getuid()) {
    return fail(Errc::kDenied, "{} was mounted by uid {}, and not by root or you", quote(directory),
                mount->owner);
  }
  std::string answer(64 * kKiB, '\0');
  const ssize_t size = getxattr(mount->path.c_str(), (fs::kLoginXattr + request).c_str(),
                                answer.data(), answer.size());
  if (size <= 0) return fail_errno(errno, "cannot reach the mount on " + quote(directory));
  answer.resize(size);
  if (answer[0] == '\0') return answer.substr(1);
  return fail(static_cast<Errc>(answer[0]), "{}", printable(answer.substr(1)));
}

}  // namespace

Status log_in(const std::string& directory, uint32_t uid, const LoginToken& token) {
  TRY(ask_mount(directory, fmt::format("in {} {}", uid, token.str())));
  return {};
}

Status log_in_without_token(const std::string& directory, uint32_t uid, const std::string& user) {
  TRY(check_name("user", user));
  TRY(ask_mount(directory, fmt::format("as {} {}", uid, user)));
  return {};
}

Status log_out(const std::string& directory, uint32_t uid) {
  TRY(ask_mount(directory, fmt::format("out {}", uid)));
  return {};
}

Result<std::vector<Login>> list_logins(const std::string& directory) {
  ASSIGN(const std::string answer, ask_mount(directory, "list"));
  std::istringstream lines(answer);
  std::vector<Login> logins;
  for (Login login; lines >> login.uid >> login.user;) logins.push_back(login);
  return logins;
}

Result<PublicKey> host_of_mount(const std::string& directory) {
  ASSIGN(const std::string answer, ask_mount(directory, "host"));
  if (const auto key = PublicKey::parse(from_hex(answer).value_or(""))) return *key;
  return fail(Errc::kUnsupported, "{} serves everyone as one user, and takes no logins",
              quote(directory));
}

}  // namespace safius
