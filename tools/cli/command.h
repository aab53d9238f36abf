#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/options.h"
#include "nbd_volmgr/profile.h"

// Finds the command that a command line names, runs it, and turns its result into an exit status.
namespace safius::tools {

class Invocation;

struct Command {
  std::string_view name;      // one or two words
  std::string_view operands;  // one word for each; the last may be "[OPTIONAL]"
  std::string_view summary;
  Status (*run)(Invocation&);
};

struct Program {
  std::string_view name;
  std::string_view version;
  std::string_view summary;
  std::vector<Command> commands;
};

std::vector<Command> all_of(std::initializer_list<std::span<const Command>> groups);

// One run of a command, which binds its options and then calls parse().
class Invocation {
 public:
  Invocation(const Command& command, std::vector<std::string> arguments);

  Options& options() { return options_; }
  void takes_profile();  // and --passphrase-file and --as
  void takes_passphrase();
  void takes_json();

  // The operands, as many as the command has. Also fails, with wants_help(), for --help.
  Result<std::vector<std::string>> parse();
  bool wants_help() const { return help_; }
  bool parsed() const { return parsed_; }

  // From -p or SAFIUS_PROFILE.
  Result<Profile> profile() const;
  // As profile(), but without --as a host's profile is left to act for nobody.
  Result<Profile> user_or_host_profile() const;
  bool names_profile() const;
  void set_profile(const std::string& directory) { profile_ = directory; }
  // The same profile's absolute directory, which need not exist.
  Result<std::string> profile_directory() const;
  const std::string& passphrase_file() const { return passphrase_file_; }
  void use_passphrase_file(const std::string& file) { passphrase_file_ = file; }
  const std::string& acting_user() const { return acting_user_; }
  bool json() const { return json_; }

 private:
  const Command& command_;
  std::vector<std::string> arguments_;
  Options options_;
  std::string profile_;
  std::string passphrase_file_;
  std::string acting_user_;
  bool json_ = false;
  bool help_ = false;
  bool parsed_ = false;
};

// Call first: gives the process its three standard streams, and returns argv after the name.
std::vector<std::string> begin_program(int argc, char** argv);

int run_program(const Program& program, std::span<const std::string> arguments);

// A failed write to standard output makes run_program() fail.
void print(std::string_view text);
// "`program`: `message`", on standard error.
void complain(std::string_view program, std::string_view message);

}  // namespace safius::tools
