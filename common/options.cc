#include "common/options.h"

#include <algorithm>
#include <boost/program_options/options_description.hpp>
#include <boost/program_options/parsers.hpp>
#include <charconv>
#include <filesystem>
#include <functional>
#include <iomanip>
#include <map>
#include <sstream>

#include "common/text.h"

namespace safius {
namespace {

namespace po = boost::program_options;
using Path = std::filesystem::path;

constexpr unsigned kHelpColumns = 100;

// Takes a value, and the directory that relative paths start from (empty for the current one).
using Setter = std::function<Status(std::string_view, const Path&)>;

enum class Source : uint8_t { kDefault, kArguments, kFile };

struct Binding {
  Setter set;
  std::function<void()> clear;  // only for an option that may be repeated
  bool is_flag = false;
  Source source = Source::kDefault;

  Status take(Source from, std::string_view value, const Path& base) {
    if (source != from && clear) clear();
    source = from;
    return set(value, base);
  }
};

template <typename T, typename Parse>
Setter setter(T* variable, Parse parse) {
  return [variable, parse](std::string_view text, const Path&) -> Status {
    ASSIGN(*variable, parse(text));
    return {};
  };
}

std::string lower_case(std::string_view text) {
  std::string lower;
  for (const char c : text) lower += c >= 'A' && c <= 'Z' ? static_cast<char>(c | 0x20) : c;
  return lower;
}

// ".." stays in the result: only the kernel knows where it leads after a symbolic link.
Result<std::string> resolve(std::string_view text, const Path& base) {
  if (text.empty()) return fail(Errc::kInvalid, "the path is empty");
  std::error_code error;
  const Path absolute = std::filesystem::absolute(base / text, error);
  if (error) return fail(Errc::kInvalid, "cannot locate {}: {}", quote(text), error.message());
  Path tidy;
  for (const Path& part : absolute) {
    if (!part.empty() && part != ".") tidy /= part;
  }
  return tidy.string();
}

// What follows '=': in double quotes, or up to a '#' that starts a word.
Result<std::string> read_value(std::string_view text) {
  text = trim(text);
  if (!text.starts_with('"')) {
    if (text.starts_with('#')) return "";
    return std::string(trim(text.substr(0, std::min(text.find(" #"), text.find("\t#")))));
  }
  std::istringstream stream{std::string(text)};
  std::string value;
  if (!(stream >> std::quoted(value))) return fail(Errc::kInvalid, "the closing quote is missing");
  const std::string_view rest = trim(text.substr(static_cast<size_t>(stream.tellg())));
  if (rest.empty() || rest.starts_with('#')) return value;
  return fail(Errc::kInvalid, "{} follows the closing quote", quote(rest));
}

}  // namespace

Result<uint64_t> parse_number(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error == std::errc() && end == text.end()) return number;
  return fail(Errc::kInvalid, "{} is not a whole number between 0 and 2^64", quote(text));
}

Result<bool> parse_boolean(std::string_view text) {
  const std::string word = lower_case(text);
  if (word == "true" || word == "yes" || word == "on" || word == "1") return true;
  if (word == "false" || word == "no" || word == "off" || word == "0") return false;
  return fail(Errc::kInvalid, "{} is neither true nor false", quote(text));
}

struct Options::Impl {
  void add(std::string_view name, const char* placeholder, std::string_view help, Setter set,
           std::function<void()> clear = {});
  Result<std::vector<po::option>> tokenise(std::span<const std::string> arguments) const;
  Status parse_line(std::string_view line, size_t number, std::map<std::string, size_t>& seen);
  Failure unknown_setting(std::string_view key) const;

  po::options_description described{kHelpColumns};
  // Boost lets a switch take no value, so `--flag=no` is parsed as the hidden option "flag=".
  po::options_description hidden;
  std::map<std::string, Binding, std::less<>> bindings;
  std::string file;
  bool skips_unknown = false;
};

// A null `placeholder` makes a flag.
void Options::Impl::add(std::string_view name, const char* placeholder, std::string_view help,
                        Setter set, std::function<void()> clear) {
  const std::string key(name.substr(0, name.find(',')));
  const bool is_flag = placeholder == nullptr;
  const bool is_new =
      bindings.emplace(key, Binding{std::move(set), std::move(clear), is_flag}).second;
  INVARIANT(is_new);
  const std::string names(name);
  const std::string description(help);
  if (is_flag) {
    described.add_options()(names.c_str(), description.c_str());
    hidden.add_options()((key + "=").c_str(), po::value<std::string>());
  } else {
    described.add_options()(names.c_str(), po::value<std::string>()->value_name(placeholder),
                            description.c_str());
  }
}

Result<std::vector<po::option>> Options::Impl::tokenise(
    std::span<const std::string> arguments) const {
  const auto flag_with_value = [this](const std::string& word) {
    const size_t equals = word.find('=');
    if (word.starts_with("--") && equals != std::string::npos) {
      const auto found = bindings.find(word.substr(2, equals - 2));
      if (found != bindings.end() && found->second.is_flag) {
        return std::pair(found->first + "=", word.substr(equals + 1));
      }
    }
    return std::pair(std::string(), std::string());
  };
  po::options_description all;
  all.add(described).add(hidden);
  try {
    return po::command_line_parser({arguments.begin(), arguments.end()})
        .options(all)
        .style(po::command_line_style::default_style & ~po::command_line_style::allow_guessing)
        .extra_parser(flag_with_value)
        .run()
        .options;
  } catch (const po::unknown_option& problem) {
    return fail(Errc::kInvalid, "unknown option {}", quote(problem.get_option_name()));
  } catch (const po::error& problem) {
    return fail(Errc::kInvalid, "{}", printable(problem.what()));
  }
}

Failure Options::Impl::unknown_setting(std::string_view key) const {
  std::string usual = lower_case(key.starts_with("--") ? key.substr(2) : key);
  std::replace_if(
      usual.begin(), usual.end(), [](char c) { return c == '_' || c == ' '; }, '-');
  if (bindings.contains(usual)) {
    return fail(Errc::kInvalid, "unknown setting {}; write it as '{}'", quote(key), usual);
  }
  std::string known;
  for (const auto& [name, binding] : bindings) {
    if (!known.empty()) known += ", ";
    known += name;
  }
  return fail(Errc::kInvalid, "unknown setting {}; the known ones are {}", quote(key), known);
}

// `seen` has the line on which this file first set each key.
Status Options::Impl::parse_line(std::string_view line, size_t number,
                                 std::map<std::string, size_t>& seen) {
  line = trim(line);
  if (line.empty() || line.starts_with('#') || line.starts_with(';')) return {};
  const size_t equals = line.find('=');
  if (equals == std::string_view::npos) {
    return fail(Errc::kInvalid, "expected 'key = value' or a # comment, found {}", quote(line));
  }
  const std::string key(trim(line.substr(0, equals)));
  const auto found = bindings.find(key);
  if (found == bindings.end()) return skips_unknown ? Status() : unknown_setting(key);
  Binding& binding = found->second;
  if (const auto [first, is_new] = seen.emplace(key, number); !is_new && !binding.clear) {
    return fail(Errc::kInvalid, "{} is already set on line {}; keep one", key, first->second);
  }
  const Result<std::string> value = read_value(line.substr(equals + 1));
  if (!value) return fail(value.error(), key);
  if (binding.source == Source::kArguments) return {};
  const Status taken = binding.take(Source::kFile, *value, Path(file).parent_path());
  return taken ? taken : fail(taken.error(), key);
}

Options::Options() : impl_(std::make_unique<Impl>()) {}
Options::~Options() = default;

void Options::flag(std::string_view name, bool* value, std::string_view help) {
  impl_->add(name, nullptr, help, setter(value, parse_boolean));
}

void Options::text(std::string_view name, std::string* value, std::string_view help) {
  impl_->add(name, "TEXT", help, [value](std::string_view word, const Path&) {
    *value = word;
    return Status();
  });
}

void Options::texts(std::string_view name, std::vector<std::string>* values,
                    std::string_view help) {
  const auto append = [values](std::string_view word, const Path&) {
    values->emplace_back(word);
    return Status();
  };
  impl_->add(name, "TEXT", help, append, [values] { values->clear(); });
}

void Options::number(std::string_view name, uint64_t* value, std::string_view help) {
  impl_->add(name, "N", help, setter(value, parse_number));
}

void Options::size(std::string_view name, uint64_t* bytes, std::string_view help) {
  impl_->add(name, "SIZE", help, setter(bytes, parse_size));
}

void Options::duration(std::string_view name, std::chrono::nanoseconds* value,
                       std::string_view help) {
  impl_->add(name, "TIME", help, setter(value, parse_duration));
}

void Options::hex(std::string_view name, MutableBytes bytes, std::string_view help) {
  impl_->add(name, "HEX", help, [bytes](std::string_view digits, const Path&) -> Status {
    const std::optional<std::string> parsed = from_hex(digits);
    if (!parsed || parsed->size() != bytes.size()) {
      return fail(Errc::kInvalid, "{} is not {} hexadecimal digits", quote(digits),
                  2 * bytes.size());
    }
    std::copy(parsed->begin(), parsed->end(), bytes.begin());
    return {};
  });
}

void Options::path(std::string_view name, std::string* value, std::string_view help) {
  impl_->add(name, "PATH", help, [value](std::string_view word, const Path& base) -> Status {
    ASSIGN(*value, resolve(word, base));
    return {};
  });
}

void Options::custom(std::string_view name, std::function<Status(std::string_view)> set,
                     std::string_view help) {
  impl_->add(name, "VALUE", help,
             [set = std::move(set)](std::string_view text, const Path&) { return set(text); });
}

void Options::endpoints(std::string_view name, std::vector<Endpoint>* values,
                        std::string_view help) {
  const auto append = [values](std::string_view word, const Path& base) -> Status {
    ASSIGN(Endpoint endpoint, Endpoint::parse(word));
    if (endpoint.kind == Endpoint::Kind::kUnix) {
      ASSIGN(endpoint.location, resolve(endpoint.location, base));
    }
    values->push_back(std::move(endpoint));
    return {};
  };
  impl_->add(name, "ENDPOINT", help, append, [values] { values->clear(); });
}

Result<std::vector<std::string>> Options::parse_arguments(std::span<const std::string> arguments) {
  ASSIGN(const std::vector<po::option> parsed, impl_->tokenise(arguments));
  std::vector<std::string> words;
  for (const po::option& option : parsed) {
    if (option.position_key >= 0) {
      words.insert(words.end(), option.value.begin(), option.value.end());
      continue;
    }
    const std::string key = option.string_key.substr(0, option.string_key.find('='));
    const auto found = impl_->bindings.find(key);
    if (found == impl_->bindings.end()) {
      return fail(Errc::kInvalid, "unknown option {}", quote("--" + key));
    }
    Binding& binding = found->second;
    if (binding.source == Source::kArguments && !binding.clear && !binding.is_flag) {
      return fail(Errc::kInvalid, "--{} is given twice; keep one", key);
    }
    // Boost would take the next option for the value that was left out.
    if (option.original_tokens.size() > 1 && option.original_tokens[1].starts_with("--")) {
      return fail(Errc::kInvalid, "--{} needs a value before {}", key,
                  quote(option.original_tokens[1]));
    }
    const char* const implied = key == option.string_key ? "true" : "";
    const Status taken =
        binding.take(Source::kArguments, option.value.empty() ? implied : option.value[0], {});
    if (!taken) return fail(taken.error(), "--" + key);
  }
  return words;
}

Status Options::parse_file(const std::string& path, std::string_view contents) {
  impl_->file = path;
  const Result<std::string> normalised = normalise_text(contents);
  if (!normalised) return fail(normalised.error(), printable(path));
  std::map<std::string, size_t> seen;
  size_t number = 0;
  for (const std::string_view line : split(*normalised, '\n')) {
    if (const Status parsed = impl_->parse_line(line, ++number, seen); !parsed) {
      return fail(parsed.error(), fmt::format("{}, line {}", printable(path), number));
    }
  }
  return {};
}

void Options::skip_unknown_settings() { impl_->skips_unknown = true; }

Status Options::require(std::initializer_list<std::string_view> names) const {
  for (const std::string_view name : names) {
    if (given(name)) continue;
    if (impl_->file.empty()) return fail(Errc::kInvalid, "{0} is missing; add --{0}", name);
    return fail(Errc::kInvalid, "{0} is missing; add a line '{0} = ...' to {1}", name,
                printable(impl_->file));
  }
  return {};
}

bool Options::given(std::string_view name) const {
  const auto found = impl_->bindings.find(name);
  return found != impl_->bindings.end() && found->second.source != Source::kDefault;
}

std::string Options::help() const {
  std::ostringstream out;
  out << impl_->described;
  return out.str();
}

std::string spell_setting(std::string_view value) {
  if (const Result<std::string> read = read_value(value); read && *read == value) return *read;
  std::ostringstream out;
  out << std::quoted(value);
  return out.str();
}

}  // namespace safius
