#include "tools/cli/command.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>

#include "common/log.h"
#include "common/text.h"
#include "nbd_volmgr/people/delegate.h"
#include "tools/site/layout.h"

namespace safius::tools {
namespace {

int exit_status_of(const Error& error) {
  if (error.code == Errc::kInvalid) return kExitUsage;
  const bool is_damage = error.code == Errc::kCorrupt || error.code == Errc::kRolledBack;
  return is_damage ? kExitDamage : kExitFailure;
}

std::string synopsis(const Command& command) {
  return std::string(trim(fmt::format("{} {}", command.name, command.operands)));
}

std::string overview(const Program& program) {
  std::string text = fmt::format("Usage: {} COMMAND [OPTIONS]\n\n{}\n\nCommands:\n", program.name,
                                 program.summary);
  size_t width = 0;
  for (const Command& command : program.commands) width = std::max(width, synopsis(command).size());
  for (const Command& command : program.commands) {
    text += fmt::format("  {:<{}}  {}\n", synopsis(command), width, command.summary);
  }
  return text + fmt::format(
                    "\n'{0} help COMMAND' lists a command's options. '{0} --version' shows the "
                    "version.\nExit status: 0 success, 1 failure, 2 wrong usage, 3 damage found.\n",
                    program.name);
}

bool is_help_word(std::string_view word) {
  return word == "help" || word == "--help" || word == "-h";
}

// What follows the name's first word, for each command that starts with `group`.
std::string members_of(const Program& program, const std::string& group) {
  std::string members;
  for (const Command& command : program.commands) {
    if (!command.name.starts_with(group + " ")) continue;
    if (!members.empty()) members += ", ";
    members += command.name.substr(group.size() + 1);
  }
  return members;
}

// Removes the command's name from `words`.
const Command* take_command(const Program& program, std::vector<std::string>& words) {
  // A profile may also stand between the two words of a name.
  if (words.size() >= 2 && !members_of(program, words[0]).empty()) {
    const bool apart = words[1] == "-p" || words[1] == "--profile";
    const bool joined = words[1].starts_with("-p") || words[1].starts_with("--profile=");
    const size_t member = apart ? 3 : joined ? 2 : 1;
    if (member < words.size()) std::rotate(&words[1], &words[member], &words[member] + 1);
  }
  for (const Command& command : program.commands) {
    const std::vector<std::string_view> name = split(command.name, ' ');
    if (name.size() <= words.size() && std::equal(name.begin(), name.end(), words.begin())) {
      words.erase(words.begin(), words.begin() + std::ssize(name));
      return &command;
    }
  }
  return nullptr;
}

int refuse_command(const Program& program, const std::vector<std::string>& words) {
  std::string cause = "unknown command " + quote(words[0]);
  if (const std::string members = members_of(program, words[0]); !members.empty()) {
    if (words.size() > 1 && is_help_word(words[1])) {
      print(overview(program));
      return kExitSuccess;
    }
    cause = fmt::format("{} must be followed by one of {}", quote(words[0]), members);
    if (words.size() > 1) cause += ", not " + quote(words[1]);
  } else if (words[0].starts_with('-')) {
    cause = fmt::format("unknown option {}: a command's options follow it", quote(words[0]));
  }
  complain(program.name, fmt::format("{}; see '{} help'", cause, program.name));
  return kExitUsage;
}

int run_command(const Program& program, const Command& command, std::vector<std::string> words) {
  Invocation invocation(command, std::move(words));
  const Status outcome = command.run(invocation);
  if (invocation.wants_help()) {
    print(fmt::format("Usage: {} {} [OPTIONS]\n\n{}.\n\nOptions:\n{}", program.name,
                      synopsis(command), command.summary, invocation.options().help()));
    return kExitSuccess;
  }
  if (outcome) return kExitSuccess;
  std::string message = outcome.error().message;
  if (!invocation.parsed())
    message += fmt::format("; see '{} help {}'", program.name, command.name);
  complain(program.name, message);
  return exit_status_of(outcome.error());
}

int dispatch(const Program& program, std::vector<std::string> words) {
  if (words.empty()) {
    std::fputs(overview(program).c_str(), stderr);
    return kExitUsage;
  }
  if (words[0] == "--version") {
    print(fmt::format("{} {}\n", program.name, program.version));
    return kExitSuccess;
  }
  if (is_help_word(words[0])) {
    words.erase(words.begin());
    if (words.empty()) {
      print(overview(program));
      return kExitSuccess;
    }
    words.emplace_back("--help");
  }
  const Command* const command = take_command(program, words);
  if (command == nullptr) return refuse_command(program, words);
  return run_command(program, *command, std::move(words));
}

}  // namespace

Invocation::Invocation(const Command& command, std::vector<std::string> arguments)
    : command_(command), arguments_(std::move(arguments)) {}

void Invocation::takes_profile() {
  options_.path("profile,p", &profile_, "a client's directory (default: $SAFIUS_PROFILE)");
  options_.text("as", &acting_user_, "with a host's profile: the user to act for");
  takes_passphrase();
}

void Invocation::takes_passphrase() {
  options_.path("passphrase-file", &passphrase_file_, "read the key's passphrase from this file");
}

void Invocation::takes_json() { options_.flag("json", &json_, "report in JSON"); }

Result<std::vector<std::string>> Invocation::parse() {
  options_.flag("help,h", &help_, "show this help");
  ASSIGN(std::vector<std::string> operands, options_.parse_arguments(arguments_));
  if (help_) return fail(Errc::kInvalid, "help was asked for");
  const std::vector<std::string_view> expected = split(command_.operands, ' ');
  if (operands.size() > expected.size()) {
    return fail(Errc::kInvalid, "unexpected argument {}", quote(operands[expected.size()]));
  }
  for (size_t i = 0; i < expected.size(); ++i) {
    if (i == operands.size() && expected[i].starts_with('[')) break;
    if (i == operands.size()) return fail(Errc::kInvalid, "{} is missing", expected[i]);
    if (operands[i].empty()) return fail(Errc::kInvalid, "{} is empty", expected[i]);
  }
  parsed_ = true;
  return operands;
}

Result<std::string> Invocation::profile_directory() const {
  const char* const variable = std::getenv("SAFIUS_PROFILE");
  const std::string named = profile_.empty() && variable != nullptr ? variable : profile_;
  if (named.empty()) {
    return fail(Errc::kInvalid, "no profile is named; add -p SITE/client, or set SAFIUS_PROFILE");
  }
  return locate_profile(named);
}

bool Invocation::names_profile() const {
  return !profile_.empty() || std::getenv("SAFIUS_PROFILE") != nullptr;
}

Result<Profile> Invocation::profile() const {
  ASSIGN(Profile profile, user_or_host_profile());
  return acting_profile(system_env(), std::move(profile), "");
}

Result<Profile> Invocation::user_or_host_profile() const {
  ASSIGN(const std::string directory, profile_directory());
  ASSIGN(Profile profile, load_profile(directory, passphrase_file_));
  if (acting_user_.empty()) return profile;
  return acting_profile(system_env(), std::move(profile), acting_user_);
}

std::vector<Command> all_of(std::initializer_list<std::span<const Command>> groups) {
  std::vector<Command> all;
  for (const std::span<const Command> group : groups)
    all.insert(all.end(), group.begin(), group.end());
  return all;
}

std::vector<std::string> begin_program(int argc, char** argv) {
  // Otherwise a file opened later could take one of their numbers, and get our messages.
  for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; ++stream) {
    if (fcntl(stream, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) std::_Exit(kExitFailure);
  }
  return {argv + std::min(argc, 1), argv + argc};
}

int run_program(const Program& program, std::span<const std::string> arguments) {
  log::set_level(log::Level::kWarning);
  log::to_callback([name = program.name](log::Level level, std::string_view line) {
    complain(name, fmt::format("{}{}", level == log::Level::kWarning ? "warning: " : "", line));
  });
  const int status = dispatch(program, {arguments.begin(), arguments.end()});
  if (std::fflush(stdout) == 0 && std::ferror(stdout) == 0) return status;
  complain(program.name, fail_errno(errno, "cannot write the report").value().message);
  return std::max(status, kExitFailure);
}

void print(std::string_view text) { std::fwrite(text.data(), 1, text.size(), stdout); }

void complain(std::string_view program, std::string_view message) {
  std::fflush(stdout);
  std::fputs(fmt::format("{}: {}\n", program, printable(message)).c_str(), stderr);
}

}  // namespace safius::tools
