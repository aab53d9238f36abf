// Takes one step of a Rogue for each line of input, and renews its lease in between. Answers with
// "accepted<tab>VALUE" or "refused<tab>MESSAGE".
#include <poll.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <iostream>
#include <sstream>

#include "nbd_volmgr/people/delegate.h"
#include "tests/peer/rogue.h"

namespace safius::peer {
namespace {

// The words of a line, in turn. Numbers are decimal and bytes are hex. A malformed line is a fault
// of the test, and ends the program.
class Words {
 public:
  explicit Words(const std::string& line) : words_(line) {}

  std::string text() {
    std::string word;
    INVARIANT(words_ >> word);
    return word;
  }
  std::string bytes() { return from_hex(text()).value(); }
  Receipt receipt() {
    const std::string encoded = bytes();
    ByteReader reader(encoded);
    return Receipt::read_from(reader).value();
  }
  template <typename T>
  T get() {
    if constexpr (Scalar<T>) {
      return static_cast<T>(std::stoull(text()));
    } else {
      return T::parse(bytes()).value();
    }
  }
  InodeNumber inode() { return get<InodeNumber>(); }
  FilegroupId filegroup() { return get<FilegroupId>(); }
  Idata idata() { return {get<Address>(), get<uint32_t>(), get<uint64_t>(), filegroup()}; }

 private:
  std::istringstream words_;
};

using Answer = Result<std::string>;

template <Scalar T>
std::string show(T number) {
  return std::to_string(static_cast<uint64_t>(number));
}
std::string show(const std::string& bytes) { return to_hex(bytes_of(bytes)); }
std::string show(const Idata& idata) {
  return fmt::format("{} {} {} {}", idata.address.hex(), idata.size, idata.incarnation,
                     raw(idata.filegroup));
}
std::string show(const std::set<std::string>& labels) {
  std::string line;
  for (const std::string& label : labels) line += label + " ";
  return line;
}

template <typename T>
Answer answer(const Result<T>& result) {
  TRY(result);
  if constexpr (std::is_void_v<T>) {
    return "";
  } else {
    return show(*result);
  }
}

class Console {
 public:
  Console(Rogue& rogue, const Accomplice& accomplice) : rogue_(rogue), accomplice_(accomplice) {}

  void run() {
    for (std::string line; await_line(line);) {
      Words words(line);
      const Answer outcome = step(words.text(), words);
      fmt::print("{}\t{}\n", outcome ? "accepted" : "refused",
                 outcome ? *outcome : outcome.error().message);
      std::fflush(stdout);
    }
  }

 private:
  // The test waits for each answer, so no line is left in std::cin's buffer.
  bool await_line(std::string& line) {
    pollfd input{STDIN_FILENO, POLLIN};
    while (poll(&input, 1, 200) == 0) (void)rogue_.renew();
    return static_cast<bool>(std::getline(std::cin, line));
  }

  Answer step(const std::string& name, Words& in) {
    if (name == "attach") return answer(rogue_.connect_to_lhashd(in.get<Nonce>()));
    if (name == "open-stream") return answer(rogue_.connect_to_storaged(in.get<Nonce>()));
    if (name == "keys") return answer(rogue_.fetch_keys(in.filegroup(), ""));
    if (name == "keys-of") return answer(rogue_.fetch_keys({}, in.text()));
    if (name == "load") return answer(rogue_.load(in.get<Address>()));
    if (name == "nonce") return rogue_.nonce().hex();
    if (name == "delegation") return answer(rogue_.delegation());
    if (name == "messages") return last_messages();
    if (name == "deposit") return answer(rogue_.deposit(rogue_.receipt()));
    if (name.starts_with("replay-")) return answer(replay(name, in));
    if (name == "search") return answer(accomplice_.search(rogue_.keys()));
    if (name == "collude") {
      rogue_.collude(accomplice_);
      return "";
    }
    if (name == "set-member" || name == "append-rule" || name.ends_with("-epoch")) {
      return answer(step_on_filegroup(name, in.filegroup(), in));
    }
    return step_on_inode(name, in.inode(), in);
  }

  Answer step_on_inode(const std::string& name, InodeNumber inode, Words& in) {
    if (name == "lock") return answer(rogue_.lock(inode, in.get<LockMode>(), false));
    if (name == "hold") return answer(rogue_.lock(inode, in.get<LockMode>(), true));
    if (name == "lock-range") return answer(rogue_.lock_range(inode));
    if (name == "sit-on") return answer(rogue_.sit_on(inode, in.get<LockMode>()));
    if (name == "store") return answer(rogue_.store(inode, in.filegroup()));
    if (name == "destroy") return answer(accomplice_.destroy(inode, in.get<size_t>()));
    if (name == "create") return answer(rogue_.commit({inode, InodeState::kLive, in.filegroup()}));
    if (name == "share") {
      const FilegroupId source = in.filegroup();
      return answer(rogue_.create_share(in.text(), inode, source));
    }
    if (name == "plant") {
      const InodeNumber target = in.inode();
      const auto mode = in.get<uint32_t>();
      return answer(rogue_.plant(inode, in.text(), target, mode));
    }
    const Idata old = in.idata();
    if (name == "free")
      return answer(rogue_.free_block({old.address, old.size, inode, old.filegroup}));
    INVARIANT(name == "replace" || name == "delete");
    const InodeState state = name == "delete" ? InodeState::kDeleted : InodeState::kLive;
    return answer(rogue_.commit({inode, state, old.filegroup, old.incarnation, old.address}));
  }

  Status step_on_filegroup(const std::string& name, FilegroupId filegroup, Words& in) {
    if (name == "append-rule") return rogue_.append_rule(filegroup);
    if (name == "end-epoch") return rogue_.end_epoch(filegroup);
    if (name == "start-epoch") return rogue_.start_epoch(filegroup, in.get<uint32_t>());
    const std::string user = in.text();
    return rogue_.set_member(filegroup, user, in.get<Access>());
  }

  // What the steps that replay a request, a receipt and a commit take.
  std::string last_messages() const {
    ByteWriter writer;
    rogue_.receipt().write_to(writer);
    return show(writer.take()) + " " + show(rogue_.signed_commit());
  }

  Status replay(const std::string& name, Words& in) {
    if (name == "replay-delegation") return rogue_.replay_delegation(in.bytes());
    const Receipt receipt = in.receipt();
    if (name == "replay-request") return rogue_.replay_request(receipt.subject.bytes());
    if (name == "replay-receipt") return rogue_.deposit(receipt);
    return rogue_.replay_commit(in.bytes(), receipt);
  }

  Rogue& rogue_;
  const Accomplice& accomplice_;
};

Status run_rogue(std::span<const std::string> arguments) {
  if (arguments.size() < 3) {
    return fail(Errc::kInvalid, "usage: safius-test-rogue STORAGED_KEY PACKS PROFILE [AS_USER]");
  }
  ASSIGN(const Profile own, Profile::load(system_disk(), arguments[2]));
  const std::string user = arguments.size() > 3 ? arguments[3] : "";
  ASSIGN(const Profile profile, acting_profile(system_env(), own, user));
  ASSIGN(const Accomplice accomplice, Accomplice::open(profile, arguments[0], arguments[1]));
  ASSIGN(Rogue rogue, Rogue::start(profile));
  Console(rogue, accomplice).run();
  return {};
}

}  // namespace
}  // namespace safius::peer

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  const safius::Status status = safius::peer::run_rogue(arguments);
  if (!status) fmt::print(stderr, "safius-test-rogue: {}\n", status.error().message);
  return status ? safius::kExitSuccess : safius::kExitFailure;
}
