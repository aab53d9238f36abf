#include <csignal>
#include <cstdio>

#include "common/wire/lhash.pb.h"
#include "tests/peer/peer.h"

namespace safius::peer {
namespace {

constexpr std::string_view kUsage =
    "usage: safius-test-peer PROFILE requests|commits\n"
    "       safius-test-peer PROFILE storaged|lhashd FILE...\n"
    "The second form sends each file's bytes after a handshake, and reports the first answer.\n";

Status first_answer(std::unique_ptr<Stream> stream, std::string_view bytes) {
  const ByteView pieces[] = {bytes_of(bytes)};
  TRY(stream->write_all(pieces, deadline()));
  Channel channel(std::move(stream), kMaxStoragePayloadBytes);
  ASSIGN(const Frame answer, channel.receive(deadline()));
  lhash::Empty any;
  return answer.parse(any);
}

Status send_files(const Profile& profile, const Peer& server, std::span<const std::string> paths) {
  for (const std::string& path : paths) {
    ASSIGN(const std::string bytes, read_file(system_disk(), path, kMaxLhashPayloadBytes));
    ASSIGN(auto stream, connect_secure(system_env(), profile.credentials, server, deadline()));
    report(path, first_answer(std::move(stream), bytes));
  }
  return {};
}

Status run(std::span<const std::string> arguments) {
  if (arguments.size() < 2) return fail(Errc::kInvalid, "{}", kUsage);
  ASSIGN(const Profile profile, Profile::load(system_disk(), arguments[0]));
  const std::string& job = arguments[1];
  if (job == "requests") return forge_requests(profile);
  if (job == "commits") return forge_commits(profile);
  if (job == "storaged") return send_files(profile, profile.storaged, arguments.subspan(2));
  if (job == "lhashd") return send_files(profile, profile.lhashd, arguments.subspan(2));
  return fail(Errc::kInvalid, "{}", kUsage);
}

}  // namespace
}  // namespace safius::peer

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  const safius::Status status = safius::peer::run(arguments);
  if (!status) fmt::print(stderr, "safius-test-peer: {}\n", status.error().message);
  return status ? safius::kExitSuccess : safius::kExitFailure;
}
