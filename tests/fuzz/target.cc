// libFuzzer's entry points. It ignores options with two dashes, which are ours:
//
//   safius-fuzz --target=NAME [--write-seeds=DIRECTORY] [LIBFUZZER_OPTION...] [INPUT...]
#include "tests/fuzz/target.h"

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <map>

#include "common/bytes.h"

namespace safius::fuzz {
namespace {

constexpr std::string_view kPartMarker = "\xfe<>\xfe";
constexpr size_t kMostParts = 32;

Target chosen_target;
uint64_t accepted_inputs = 0;

Target target_named(std::string_view name) {
  const std::map<std::string_view, Target (*)()> targets = {{"directories", directories_target},
                                                            {"frames", frames_target},
                                                            {"inodes", inodes_target},
                                                            {"invites", invites_target},
                                                            {"keys", keys_target},
                                                            {"logs", logs_target},
                                                            {"packs", packs_target},
                                                            {"proofs", proofs_target},
                                                            {"services", services_target},
                                                            {"settings", settings_target},
                                                            {"statements", statements_target}};
  if (targets.contains(name)) return targets.at(name)();
  fmt::print(stderr, "safius-fuzz: there is no target {}; give --target=NAME\n", quote(name));
  std::exit(2);
}

std::string_view option_value(std::span<char*> arguments, std::string_view prefix) {
  for (const std::string_view argument : arguments) {
    if (argument.starts_with(prefix)) return argument.substr(prefix.size());
  }
  return {};
}

int write_seeds(std::string_view directory) {
  int status = 0;
  for (size_t parser = 0; parser < chosen_target.size(); ++parser) {
    const auto& [check, seeds] = chosen_target[parser];
    for (size_t i = 0; i < seeds.size(); ++i) {
      const std::string path = fmt::format("{}/{:02}-{:02}", directory, parser, i);
      std::ofstream file(path, std::ios::binary);
      file << tagged(static_cast<uint8_t>(parser), seeds[i]) << std::flush;
      if (file && check(seeds[i])) continue;
      fmt::print(stderr, "safius-fuzz: {} {}\n", path, file ? "is refused" : "cannot be written");
      status = 1;
    }
  }
  return status;
}

void start(std::span<char*> arguments) {
  chosen_target = target_named(option_value(arguments, "--target="));
  const std::string_view directory = option_value(arguments, "--write-seeds=");
  if (!directory.empty()) std::exit(write_seeds(directory));
  std::atexit([] { fmt::print(stderr, "stat::accepted_inputs: {}\n", accepted_inputs); });
}

void try_input(std::string_view input) {
  const Parser& parser = chosen_target[take_byte(input) % chosen_target.size()];
  if (parser.check(input)) ++accepted_inputs;
}

}  // namespace

std::string joined(const std::vector<std::string>& parts) {
  std::string input;
  for (const std::string& part : parts) input.append(part).append(kPartMarker);
  return input.substr(0, input.size() - kPartMarker.size());
}

std::vector<std::string_view> parts_of(std::string_view input, size_t least) {
  std::vector<std::string_view> parts;
  for (size_t end = input.find(kPartMarker);
       end != std::string_view::npos && parts.size() + 1 < kMostParts;
       end = input.find(kPartMarker)) {
    parts.push_back(input.substr(0, end));
    input.remove_prefix(end + kPartMarker.size());
  }
  parts.push_back(input);
  parts.resize(std::max(parts.size(), least), "");
  return parts;
}

uint8_t take_byte(std::string_view& input) {
  if (input.empty()) return 0;
  return static_cast<uint8_t>(std::exchange(input, input.substr(1)).front());
}

}  // namespace safius::fuzz

extern "C" int LLVMFuzzerInitialize(int* count, char*** arguments) {
  safius::fuzz::start({*arguments, static_cast<size_t>(*count)});
  return 0;
}

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t most);

// Most layouts are refused at once if any byte shifts, so three changes in four stay within a few
// bytes and keep the length.
extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most, unsigned seed) {
  if (size < 2 || size > most || seed % 4 == 0) return LLVMFuzzerMutate(data, size, most);
  const size_t start = 1 + seed / 16 % (size - 1);
  const size_t length = std::min(size_t{1} << seed / 4 % 4, size - start);
  LLVMFuzzerMutate(data + start, length, length);
  return size;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  safius::fuzz::try_input(safius::chars_of({data, size}));
  return 0;
}
