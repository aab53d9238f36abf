#include "fs/fuse/control.h"

#include <unistd.h>

#include "common/options.h"
#include "common/text.h"
#include "fs/fuse/logins.h"
#include "fs/fuse/thread_status.h"

namespace safius::fs {
namespace {

// `words` are the verb, then for "in", "as" and "out" a uid, then a token or a user's name.
Result<std::string> serve_login_request(Logins& logins, uint32_t caller,
                                        const std::vector<std::string_view>& words) {
  if (words.size() == 1 && words[0] == "host") return logins.is_shared() ? logins.key().hex() : "";
  if (words.size() == 1 && words[0] == "list") {
    std::string lines;
    for (const auto& [uid, user] : logins.list()) {
      if (caller == 0 || caller == uid) lines += fmt::format("{} {}\n", uid, user);
    }
    return lines;
  }

  const Result<uint64_t> number = parse_number(words.size() < 2 ? "" : words[1]);
  if (!number || *number > UINT32_MAX) return fail(Errc::kInvalid, "the request is malformed");
  const auto uid = static_cast<uint32_t>(*number);
  if (caller != 0 && (caller != uid || words[0] == "as")) {
    return fail(Errc::kDenied, "only root may act for another uid, or log in without a token");
  }
  if (words.size() == 2 && words[0] == "out") {
    TRY(logins.log_out(uid));
  } else if (words.size() == 3 && words[0] == "as") {
    TRY(logins.log_in(uid, std::string(words[2]), std::nullopt));
  } else if (words.size() == 3 && words[0] == "in") {
    ASSIGN(const LoginToken token, LoginToken::parse(words[2]));
    TRY(logins.log_in(uid, token.user, token));
  } else {
    return fail(Errc::kInvalid, "the request is malformed");
  }
  return "";
}

}  // namespace

std::optional<std::string> answer_control(Logins& logins, uint32_t caller, std::string_view name) {
  if (name == kProcessXattr) return fmt::format("{} {}", getpid(), own_namespace("pid"));
  if (name == kSiteXattr) return logins.site().hex();
  if (!name.starts_with(kLoginXattr)) return std::nullopt;
  name.remove_prefix(std::string_view(kLoginXattr).size());
  const Result<std::string> answer = serve_login_request(logins, caller, split(name, ' '));
  return answer ? std::string(1, '\0') + *answer
                : static_cast<char>(answer.error().code) + answer.error().message;
}

}  // namespace safius::fs
