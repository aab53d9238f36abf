#include "tools/site/cards.h"

#include <filesystem>

#include "common/armour.h"
#include "common/codec.h"
#include "common/crypto/hash.h"
#include "common/os/secrecy.h"
#include "common/text.h"
#include "fs/mount.h"
#include "nbd_volmgr/people/own_key.h"
#include "tools/site/card_format.h"
#include "tools/site/maintenance.h"
#include "tools/site/processes.h"
#include "tools/site/status.h"
#include "tools/site/storage.h"

namespace safius::tools {
namespace {

constexpr std::string_view kAdmin = "admin";

std::string card_kind(std::string_view party) { return fmt::format("{} card", party); }

std::string describe_card(std::string_view party, std::string_view bytes) {
  const std::string hex = sha256({bytes_of(party), bytes_of(bytes)}).hex();
  return fmt::format("Fingerprint of the {} card: {} {} {} {}\n", party, hex.substr(0, 8),
                     hex.substr(8, 8), hex.substr(16, 8), hex.substr(24, 8));
}

// Finds one party's card among the files, and adds its fingerprint to the advice.
class CardPile {
 public:
  Status read(const std::vector<std::string>& files) {
    for (const std::string& file : files) {
      ASSIGN(const std::string bytes, read_to_end(file, kMiB));
      Result<std::string> text = normalise_text(bytes);
      if (!text) return fail(Errc::kDenied, "{}: {}", quote(file), text.error().message);
      texts_.emplace_back(file, std::move(*text));
    }
    return {};
  }

  Result<std::string> take(std::string_view party, InitOutcome& outcome) const {
    std::string found;
    for (const auto& [file, text] : texts_) {
      if (!has_armour(card_kind(party), text)) continue;
      const Result<std::string> bytes = from_armour(card_kind(party), text);
      if (!bytes) return fail(Errc::kDenied, "{}: {}", quote(file), bytes.error().message);
      if (!found.empty() && found != *bytes) {
        return fail(Errc::kDenied, "there are two different {} cards; give one", party);
      }
      found = *bytes;
    }
    if (found.empty()) {
      return fail(Errc::kNotFound,
                  "the {0} card is missing; give --card the file that 'safius-admin init {0}' "
                  "printed",
                  party);
    }
    outcome.advice += describe_card(party, found);
    return found;
  }

 private:
  std::vector<std::pair<std::string, std::string>> texts_;
};

Result<LhashdCard> take_lhashd_card(const InitRequest& request, InitOutcome& outcome) {
  CardPile pile;
  TRY(pile.read(request.cards));
  return pile.take(kLhashd, outcome).and_then(LhashdCard::decode);
}

// One party's directory, locked.
class PartyHome {
 public:
  static Result<PartyHome> enter(const std::string& directory, std::string_view party) {
    TRY(system_disk().make_directories(directory));
    PartyHome home(directory, party);
    ASSIGN(home.lock_, lock_profile(system_env(), directory));
    for (const std::string_view other : {kStoraged, kLhashd, kAdmin}) {
      const PartyHome theirs(directory, other);
      const bool in_use = has(theirs.config()) || (other != party && has(theirs.key()));
      if (!in_use || (other == party && has(home.card()))) continue;
      return fail(Errc::kExists, "{} is already in use for {}; name a new directory",
                  quote(directory), other == kAdmin ? "a client" : other);
    }
    if (has(home.card()) && !has(home.key())) {
      return fail(Errc::kNotFound, "{} is missing; restore it, or start over in a new directory",
                  quote(home.key()));
    }
    return home;
  }

  static bool has(const std::string& path) { return system_disk().exists(path); }
  std::string key() const { return is_admin() ? Profile::key_path(directory_) : file("key"); }
  std::string config() const {
    return is_admin() ? Profile::config_path(directory_) : file("conf");
  }
  // Not PARTY.card, which the shell may be truncating for our output.
  std::string card() const { return directory_ + "/card"; }

  Result<Identity> server_identity() const {
    Random& random = system_random();
    if (!has(key())) TRY(KeyFile(random.make<SymmetricKey>()).write(system_disk(), key(), random));
    return Identity::load(system_disk(), key());
  }

  Result<std::string> kept_card() const {
    ASSIGN(const std::string text, read_file(system_disk(), card(), kMiB));
    Result<std::string> bytes = from_armour(card_kind(party_), text);
    return bytes ? bytes : fail(bytes.error(), quote(card()));
  }

  // Keeps the card, unless an earlier run kept another.
  Status issue(const std::string& bytes, InitOutcome& outcome) const {
    outcome.card = fmt::format("The public card of a SAFIUS site's {}. It holds no secret.\n{}",
                               party_, to_armour(card_kind(party_), bytes));
    outcome.advice += describe_card(party_, bytes);
    if (!has(card())) return replace_file(system_disk(), card(), outcome.card);
    ASSIGN(const std::string kept, kept_card());
    if (kept == bytes) return {};
    return fail(Errc::kExists,
                "{} was set up with other addresses or cards; give the same again, or name a new "
                "directory",
                quote(directory_));
  }

 private:
  PartyHome(std::string directory, std::string_view party)
      : directory_(std::move(directory)), party_(party) {}
  bool is_admin() const { return party_ == kAdmin; }
  std::string file(std::string_view type) const {
    return fmt::format("{}/{}.{}", directory_, party_, type);
  }

  std::string directory_;
  std::string_view party_;
  std::unique_ptr<File> lock_;
};

Result<std::vector<Endpoint>> public_addresses(const InitRequest& request) {
  if (request.listen.empty()) return fail(Errc::kInvalid, "add --listen HOST:PORT");
  const auto& addresses = request.addresses.empty() ? request.listen : request.addresses;
  if (addresses.size() > kMaxCardEndpoints) {
    return fail(Errc::kInvalid, "a card holds at most {} addresses", kMaxCardEndpoints);
  }
  for (const Endpoint& address : addresses) {
    if (address.port != 0 && address.location != "0.0.0.0" && address.location != "::") continue;
    return fail(Errc::kInvalid, "other hosts cannot connect to {}; add --address HOST:PORT",
                quote(address.str()));
  }
  return addresses;
}

std::string endpoint_lines(std::string_view key, const std::vector<Endpoint>& endpoints) {
  std::string lines;
  for (const Endpoint& endpoint : endpoints) {
    lines += fmt::format("{} = {}\n", key, spell_setting(endpoint.str()));
  }
  return lines;
}

std::string first_server_lines(std::string_view server, const InitRequest& request) {
  return fmt::format(
      "# Settings of safius-{0}. A relative path starts from this file's directory.\n"
      "key-file = {0}.key\n{1}",
      server, endpoint_lines("listen", request.listen));
}

// The settings that init writes, as they stand now.
struct ServerSettings {
  std::string text;
  std::vector<Endpoint> listen;
  std::string data_dir;
  std::optional<SiteId> site;

  static Result<ServerSettings> read(const std::string& path) {
    ServerSettings settings;
    SiteId site;
    Options options;
    options.endpoints("listen", &settings.listen, "");
    options.path("data-dir", &settings.data_dir, "");
    options.hex("site", site.span(), "");
    options.skip_unknown_settings();
    ASSIGN(settings.text, read_file(system_disk(), path, kMiB).and_then(normalise_text));
    TRY(options.parse_file(path, settings.text));
    if (options.given("site")) settings.site = site;
    return settings;
  }
};

Status check_same_settings(const std::string& path, const InitRequest& request,
                           const std::string& storage) {
  ASSIGN(const ServerSettings kept, ServerSettings::read(path));
  const bool listens_alike = request.listen.empty() ||
                             endpoint_lines("", kept.listen) == endpoint_lines("", request.listen);
  if (listens_alike && (storage.empty() || resolve_path(kept.data_dir).value_or("") == storage)) {
    return {};
  }
  return fail(Errc::kExists, "{} already has other settings; to change them, edit it", quote(path));
}

constexpr std::string_view kLhashdStep =
    "Next, take this card to lhashd's host, and with the other party's card run there:\n"
    "  safius-admin init lhashd DIR --listen HOST:PORT --card storaged.card --card admin.card"
    " > lhashd.card\n";

Result<InitOutcome> begin_storaged(const InitRequest& request, const std::string& storage) {
  ASSIGN(const std::vector<Endpoint> addresses, public_addresses(request));
  ASSIGN(const PartyHome home, PartyHome::enter(request.directory, kStoraged));
  const std::string data = storage.empty() ? request.directory + "/data" : storage;
  const bool is_new = !PartyHome::has(home.config());
  TRY(is_new ? prepare_new_storage({request.directory}, data)
             : check_same_settings(home.config(), request, storage));
  ASSIGN(const Identity identity, home.server_identity());
  InitOutcome outcome;
  TRY(home.issue(StoragedCard{identity.public_key(), addresses}.encode(), outcome));
  if (is_new) {
    TRY(replace_file(system_disk(), home.config(),
                     fmt::format("{}data-dir = {}\n", first_server_lines(kStoraged, request),
                                 spell_setting(storage.empty() ? "data" : storage))));
  }
  outcome.advice += kLhashdStep;
  return outcome;
}

Failure first_step_missing(const std::string& directory, std::string_view party) {
  return fail(Errc::kNotFound,
              "{} is not where the {} card was made; name that directory, or first run this "
              "command without --card",
              quote(directory), party);
}

Result<InitOutcome> finish_storaged(const InitRequest& request, const std::string& storage) {
  InitOutcome outcome;
  ASSIGN(const LhashdCard card, take_lhashd_card(request, outcome));
  if (!PartyHome::has(request.directory + "/storaged.conf")) {
    return first_step_missing(request.directory, kStoraged);
  }
  ASSIGN(const PartyHome home, PartyHome::enter(request.directory, kStoraged));
  ASSIGN(const Identity identity, home.server_identity());
  if (identity.public_key() != card.details.storaged.key) {
    return fail(Errc::kDenied, "this lhashd card was made from another storaged's card");
  }
  TRY(check_same_settings(home.config(), request, storage));
  ASSIGN(const ServerSettings kept, ServerSettings::read(home.config()));
  if (!kept.site) {
    TRY(replace_file(system_disk(), home.config(),
                     fmt::format("{}\nsite = {}\nlhashd-key = {}\n", trim(kept.text),
                                 card.details.site.hex(), card.details.lhashd.key.hex())));
  } else if (*kept.site != card.details.site) {
    return fail(Errc::kExists, "{} already belongs to another site", quote(request.directory));
  }
  outcome.advice += fmt::format(
      "storaged is ready. Next, start it:\n  safius-storaged --config {}\n", quote(home.config()));
  return outcome;
}

// Made under another name first, so that a state that exists is whole.
Status make_lhashd_state(const std::string& directory, const PartyHome& home, const SiteId& site,
                         const PublicKey& administrator, const WrappingKey& wrapping_key) {
  const std::string state = directory + "/state";
  if (PartyHome::has(state)) return {};
  const std::string draft = state + ".new";
  std::error_code absent;
  std::filesystem::remove_all(draft, absent);
  const Status made =
      run_to_end({"safius-lhashd",
                  {"--init", "--site", site.hex(), "--key-file", home.key(), "--state-dir", draft,
                   "--admin-key", administrator.hex(), "--admin-wrapping-key", wrapping_key.hex()}},
                 -1);
  if (!made) return fail(made.error(), "cannot create lhashd's state");
  TRY(system_disk().rename(draft, state));
  return system_disk().sync_directory(directory);
}

Result<InitOutcome> begin_administrator(const InitRequest& request, PassphraseSource& current,
                                        const std::function<Result<std::string>()>& passphrase) {
  const Env env = system_env();
  ASSIGN(const PartyHome home, PartyHome::enter(request.directory, kAdmin));
  std::string card;
  if (PartyHome::has(home.card())) {
    ASSIGN(card, home.kept_card());
  } else {
    KeyFile file(env.random.make<SymmetricKey>());
    if (PartyHome::has(home.key())) {
      ASSIGN(file, KeyFile::read(env.disk, home.key(), current));
    } else {
      ASSIGN(const std::string chosen, passphrase());
      file.set_passphrase(chosen, env.random);
      TRY(file.write(env.disk, home.key(), env.random));
    }
    const Identity identity(file.seeds.front());
    card = AdminCard{identity.public_key(), identity.wrapping_key()}.encode();
  }
  InitOutcome outcome;
  TRY(home.issue(card, outcome));
  outcome.advice += kLhashdStep;
  return outcome;
}

Status write_first_profile(const std::string& directory, const LhashdCard& card) {
  if (!PartyHome::has(directory + "/card")) return first_step_missing(directory, kAdmin);
  ASSIGN(const PartyHome home, PartyHome::enter(directory, kAdmin));
  ASSIGN(const std::string own_card, home.kept_card());
  if (ByteReader(own_card).get<PublicKey>() != card.administrator) {
    return fail(Errc::kDenied, "this lhashd card was made from another administrator's card");
  }
  if (!PartyHome::has(home.config())) {
    return ProfileConfig{directory, card.details}.write(system_disk());
  }
  ASSIGN(const ProfileConfig kept, ProfileConfig::read(system_disk(), directory));
  if (kept.details.site == card.details.site) return {};
  return fail(Errc::kExists, "{} already belongs to another site", quote(directory));
}

// storaged admits nobody until lhashd has sent it the rules.
Status await_new_site(const Profile& profile, Duration timeout) {
  for (Poller poller(timeout);;) {
    const LhashdStatus lhashd = query_lhashd(system_env(), profile, kAnswerTimeout);
    if (lhashd.error && lhashd.error->code != Errc::kUnavailable) return Failure(*lhashd.error);
    if (!lhashd.error && lhashd.grants > 0) return {};
    if (poller.pause()) continue;
    return fail(Errc::kUnavailable, "{}; start both servers, and run this again",
                lhashd.error ? lhashd.error->message : "lhashd has not reached storaged");
  }
}

}  // namespace

Result<InitOutcome> init_storaged(const InitRequest& request) {
  ASSIGN(const std::string storage, parse_storage({request.directory}, request.storage));
  return request.cards.empty() ? begin_storaged(request, storage)
                               : finish_storaged(request, storage);
}

Result<InitOutcome> init_lhashd(const InitRequest& request) {
  InitOutcome outcome;
  SiteDetails details;
  ASSIGN(details.lhashd.endpoints, public_addresses(request));
  CardPile pile;
  TRY(pile.read(request.cards));
  ASSIGN(const StoragedCard storaged, pile.take(kStoraged, outcome).and_then(StoragedCard::decode));
  details.storaged.key = storaged.key;
  details.storaged.endpoints = storaged.addresses;
  ASSIGN(const AdminCard admin, pile.take(kAdmin, outcome).and_then(AdminCard::decode));

  ASSIGN(const PartyHome home, PartyHome::enter(request.directory, kLhashd));
  ASSIGN(const Identity identity, home.server_identity());
  details.lhashd.key = identity.public_key();
  // From the key, so that every run finds the same.
  details.site =
      ByteReader(sha256({bytes_of("safius site"), details.lhashd.key.view()}).view()).get<SiteId>();
  TRY(home.issue(LhashdCard{admin.key, details}.encode(), outcome));
  if (PartyHome::has(home.config())) {
    TRY(check_same_settings(home.config(), request, ""));
  } else {
    TRY(make_lhashd_state(request.directory, home, details.site, admin.key, admin.wrapping_key));
    TRY(replace_file(system_disk(), home.config(),
                     fmt::format("{}site = {}\nstate-dir = state\n{}storaged-key = {}\n",
                                 first_server_lines(kLhashd, request), details.site.hex(),
                                 endpoint_lines(kStoraged, details.storaged.endpoints),
                                 details.storaged.key.hex())));
  }
  outcome.advice += fmt::format(
      "lhashd is ready. Next, start it:\n  safius-lhashd --config {}\n"
      "Then take this card to storaged's host, and after that to the administrator:\n"
      "  safius-admin init storaged DIR --card lhashd.card\n"
      "  safius-admin init admin DIR --card lhashd.card\n",
      quote(home.config()));
  return outcome;
}

Result<InitOutcome> init_administrator(const InitRequest& request, PassphraseSource& current,
                                       const std::function<Result<std::string>()>& new_passphrase) {
  if (request.cards.empty()) return begin_administrator(request, current, new_passphrase);
  InitOutcome outcome;
  ASSIGN(const LhashdCard card, take_lhashd_card(request, outcome));
  TRY(write_first_profile(request.directory, card));
  ASSIGN(const Profile profile, open_profile(system_env(), request.directory, current));
  TRY(await_new_site(profile, request.timeout));
  TRY(with_fileserver(profile, "safius-admin init", create_main_share));
  outcome.advice += fmt::format(
      "The site is ready. Next, print a recovery sheet, and mount:\n"
      "  safius key backup -p {0} > sheet.txt\n  safius mount -p {0} DIR\n",
      quote(request.directory));
  return outcome;
}

}  // namespace safius::tools
