// What users type: configuration files, command lines, mount options, and the values in them.
#include "common/options.h"
#include "fs/mount_options.h"
#include "tests/fuzz/target.h"
#include "tools/people/dates.h"

namespace safius::fuzz {
namespace {

// One option of each kind.
struct EveryOption {
  EveryOption() {
    options.flag("flag,f", &flag, "");
    options.text("text,t", &text, "");
    options.texts("texts", &texts, "");
    options.number("number", &number, "");
    options.size("size", &number, "");
    options.duration("time", &time, "");
    options.hex("hex", bytes, "");
    options.path("path", &path, "");
    options.endpoints("listen", &endpoints, "");
  }

  bool took(const Status& parsed) const {
    INVARIANT(accepted(parsed) || parsed.error().code == Errc::kInvalid);
    INVARIANT(path.starts_with('/') && time >= Duration::zero());
    return parsed.has_value();
  }

  Options options;
  bool flag = false;
  std::string text;
  std::vector<std::string> texts;
  uint64_t number = 0;
  Duration time{};
  std::array<uint8_t, 2> bytes{};
  std::string path = "/";
  std::vector<Endpoint> endpoints;
};

// What a file can say, spell_setting() can write.
bool check_config_file(std::string_view contents) {
  EveryOption first;
  if (!first.took(first.options.parse_file("/etc/a.conf", contents))) return false;
  if (first.text.empty()) return true;
  EveryOption second;
  sure(second.options.parse_file("/etc/a.conf", "text = " + spell_setting(first.text) + "\n"));
  INVARIANT(second.text == first.text);
  return true;
}

// As in a process, zero bytes end the arguments.
bool check_arguments(std::string_view input) {
  const std::vector<std::string_view> words = split(input, '\0');
  const std::vector<std::string> arguments(words.begin(), words.end());
  EveryOption every;
  return every.took(every.options.parse_arguments(arguments).map([](const auto&) {}));
}

bool check_mount_options(std::string_view text) {
  Settings settings;
  if (!accepted(fs::parse_mount_options(text, settings))) return false;
  INVARIANT(settings.cache_bytes >= 16 * kMiB && settings.commit_interval > Duration::zero());
  return true;
}

// A size is shown to a tenth of its unit. Only one that rounds to 16 EiB cannot be read back.
bool check_quantity(std::string_view text) {
  const Result<uint64_t> size = parse_size(text);
  if (accepted(size) && *size < UINT64_MAX / 16 * 15) {
    const uint64_t shown = sure(parse_size(format_size(*size)));
    INVARIANT(std::max(shown, *size) - std::min(shown, *size) <= *size / 19);
  }
  const Result<Duration> time = parse_duration(text);
  INVARIANT(!accepted(time) || (*time >= Duration::zero() && *time <= std::chrono::years(100)));
  return size || time;
}

bool check_endpoint(std::string_view text) {
  const Result<Endpoint> endpoint = Endpoint::parse(text);
  if (!accepted(endpoint)) return false;
  const Endpoint again = sure(Endpoint::parse(endpoint->str()));
  INVARIANT(again.kind == endpoint->kind && again.location == endpoint->location &&
            again.port == endpoint->port);
  return true;
}

bool check_date(std::string_view text) {
  constexpr uint64_t kYear10000 = 253402300800;
  const Result<uint64_t> seconds = tools::parse_date(text);
  if (!accepted(seconds)) return false;
  INVARIANT(*seconds >= kYear10000 ||
            sure(tools::parse_date(tools::format_date(*seconds))) == *seconds);
  return true;
}

bool check_text(std::string_view bytes) {
  const std::string shown = printable(bytes);
  INVARIANT(printable(shown) == shown && quote(bytes).size() <= 4 * 300 + 5);
  INVARIANT(
      std::none_of(shown.begin(), shown.end(), [](uint8_t c) { return c < 0x20 || c == 0x7f; }));
  const Result<std::string> text = normalise_text(bytes);
  if (!accepted(text)) return false;
  INVARIANT(text->find('\r') == std::string::npos && text->find('\0') == std::string::npos);
  return true;
}

}  // namespace

Target settings_target() {
  using namespace std::string_literals;
  return {
      {check_config_file,
       {"# A comment\nflag = yes\ntext = " + spell_setting(" a \"b\" #c") + "\ntexts = a # b\r\n",
        "number = 7\nsize = 1.5G\ntime = 2m\nhex = 00ff\npath = ./a\nlisten = unix:a\n"}},
      {check_arguments,
       {"--flag=no\0-ta\0--texts\0b\0word\0--\0-x"s, "-f\0--size=4k\0--path\0a\0--listen=a:1"s}},
      {check_mount_options, {"ro,nofail,x-a=b,cache-size=1G,commit-interval=5s,signing=sync"}},
      {check_quantity, {format_size(1536), "250ms", "18446744073709551615"}},
      {check_endpoint, {"unix:/run/a", "host.example:7000", "[fe80::1%eth0]:1", "[unix0]:1"}},
      {check_date, {tools::format_date(2'000'000'000), "2030-01-31", "2030-01-31 18:00-01:30"}},
      {check_text,
       {"\xef\xbb\xbf"
        "caf\xc3\xa9\r\n\x1a",
        "\xfe\xff\0a\xd8\x3d\xde\x00"s, "\xff\xfe\0\0a\0\0\0"s}},
  };
}

}  // namespace safius::fuzz
