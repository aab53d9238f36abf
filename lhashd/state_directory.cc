#include "lhashd/state_directory.h"

#include "common/text.h"
#include "lhashd/tables.h"

namespace safius::lhashd {
namespace {

Failure no_state(const Config& config) {
  return fail(Errc::kNotFound,
              "{} holds no state of lhashd; check state-dir, rebuild a lost state with "
              "`safius-admin recover --config FILE`, or use --init for a new site",
              quote(config.state_dir));
}

Status check_format(Journal& journal, const Config& config) {
  ASSIGN(const auto value, journal.get(key_of(Table::kFormat)));
  if (!value) return no_state(config);
  const std::string directory = quote(config.state_dir);
  if (const auto version = ByteReader(*value).get<uint16_t>(); version != kStateVersion) {
    return fail(Errc::kUnsupported,
                "the state in {} has format version {}, but this lhashd knows only version {}; use "
                "the release that wrote it",
                directory, version, kStateVersion);
  }
  ASSIGN(const auto row, decode_row<FormatRow>(key_of(Table::kFormat), *value));
  if (row.site != config.site) {
    return fail(Errc::kInvalid, "the state in {} is of site {}, not {}; check site and state-dir",
                directory, row.site.hex(), config.site.hex());
  }
  if (const PublicKey& key = config.identity.public_key(); row.server != key) {
    return fail(Errc::kInvalid, "the state in {} was made with the key {}, not {}; check key-file",
                directory, row.server.hex(), key.hex());
  }
  return {};
}

}  // namespace

Result<std::unique_ptr<LocalJournal>> open_state(Disk& disk, const Config& config,
                                                 std::function<void()> on_failure) {
  auto journal = open_level_journal(disk, config.state_dir, false, std::move(on_failure));
  if (!journal && journal.error().code == Errc::kNotFound) return no_state(config);
  TRY(journal);
  TRY(check_format(**journal, config));
  return journal;
}

std::string without_final_slash(std::string directory) {
  while (directory.size() > 1 && directory.back() == '/') directory.pop_back();
  return directory;
}

std::string free_name_beside(Disk& disk, const std::string& state_dir) {
  for (uint64_t number = 1;; ++number) {
    std::string name = fmt::format("{}.old-{}", state_dir, number);
    if (!disk.exists(name)) return name;
  }
}

}  // namespace safius::lhashd
