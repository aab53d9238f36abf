#include <csignal>
#include <map>

#include "nbd_volmgr/people/delegate.h"
#include "tests/peer/greedy.h"

namespace safius::peer {
namespace {

Status run_greedy(std::span<const std::string> words) {
  const std::map<std::string, Status (*)(const Profile&)> trials = {
      {"frames", try_frame_limits},
      {"batches", try_batch_limits},
      {"unsigned", try_unsigned_limits},
      {"commits", try_commit_limits},
      {"locks", try_lock_limits}};
  const bool floods = words.size() == 5 || words.size() == 6;
  if (!floods && (words.size() != 2 || !trials.contains(words[1]))) {
    return fail(
        Errc::kInvalid,
        "usage: PROFILE frames|batches|unsigned|commits|locks\n"
        "   or: PROFILE storaged|lhashd COUNT idle|trickle|deaf|pipeline FRAME_FILE [USER]");
  }
  ASSIGN(Profile own, Profile::load(system_disk(), words[0]));
  ASSIGN(const Profile profile,
         acting_profile(system_env(), std::move(own), words.size() == 6 ? words[5] : ""));
  if (!floods) return trials.at(words[1])(profile);
  ASSIGN(const std::string frame, read_file(system_disk(), words[4], kMaxLhashPayloadBytes));
  return flood(profile, words[1] == "storaged" ? profile.storaged : profile.lhashd,
               std::stoul(words[2]), words[3], frame);
}

}  // namespace
}  // namespace safius::peer

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const safius::Status status =
      safius::peer::run_greedy(std::vector<std::string>(argv + 1, argv + argc));
  if (status) return safius::kExitSuccess;
  fmt::print(stderr, "safius-test-greedy: {}\n", status.error().message);
  return safius::kExitFailure;
}
