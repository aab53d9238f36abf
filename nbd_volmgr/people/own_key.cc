#include "nbd_volmgr/people/own_key.h"

#include <algorithm>

#include "common/armour.h"
#include "common/crypto/hash.h"
#include "common/crypto/wipe.h"
#include "common/log.h"
#include "common/os/secrecy.h"
#include "common/statements/delegation.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/fileserver.h"
#include "nbd_volmgr/people/key_sharing.h"

namespace safius {
namespace {

constexpr std::string_view kRecoveryKeyKind = "recovery key";
constexpr std::string_view kSiteDetailsKind = "site details";

// Short enough to type, and still above the strength of the curves.
using RecoverySecret = FixedBytes<struct RecoverySecretTag, 20>;

Identity recovery_identity(const RecoverySecret& secret) {
  SymmetricKey seed{sha256({bytes_of("safius recovery key 1"), secret.view()}).bytes};
  Identity identity(seed);
  wipe(seed);
  return identity;
}

// A connection to lhashd with a key that may replace a user's keys.
struct KeyHolder {
  Profile profile;
  std::unique_ptr<LhashLine> line;
  people::WhoAmIReply who;

  // kDenied unless the profile's key has this role now.
  static Result<KeyHolder> connect(const Env& env, Profile profile, people::Role role) {
    KeyHolder holder{std::move(profile)};
    ASSIGN(holder.line, connect_to_lhashd(env, holder.profile.credentials, holder.profile.lhashd));
    TRY(holder.ask_who());
    if (holder.who.role() == role) return holder;
    return fail(Errc::kDenied, "lhashd knows this key, but not as a user's {} key",
                role == people::OWN_KEY ? "own" : "recovery");
  }

  Status ask_who() { return line->call(people::WHO_AM_I, lhash::Empty(), who); }

  Status stage(const Identity& next, people::Role role, Random& random) const {
    const Credentials& self = profile.credentials;
    people::AddKeyCall call;
    call.set_role(role);
    const Signed claim = KeyClaim::make(self.site, next, self.identity.public_key());
    call.set_key_claim(std::string(claim.bytes()));
    lhash::Empty reply;
    TRY(line->call(people::ADD_KEY, call, reply));
    return KeySharing{*line, self, random}.share_all_with(next.public_key(), next.wrapping_key());
  }

  Status promote(const Identity& next, bool force) const {
    people::PromoteKeyCall call;
    call.set_key(next.public_key().str());
    call.set_force(force);
    lhash::Empty reply;
    return line->call(people::PROMOTE_KEY, call, reply);
  }
};

// Takes a key file with several seeds to its last. The caller holds the profile's lock. A seed is
// dropped only once a later one is known to be live, since a killed process's call may yet arrive.
class KeyReplacement {
 public:
  KeyReplacement(const Env& env, const ProfileConfig& config, KeyFile& file)
      : env_(env), config_(config), file_(file) {}

  // Whatever the result, the first seed is then the one to use.
  Status finish(bool now) {
    if (file_.seeds.size() == 1) return {};
    ASSIGN(KeyHolder holder, find_live_key());
    if (file_.seeds.size() == 1) return {};
    ASSIGN(const uint32_t unrecovered, recover_logs(holder));
    if (!now) TRY(check_idle(holder, unrecovered));
    TRY(stage_last(holder));
    TRY(env_.disk.open(marker(), OpenMode::kOpenOrCreate));
    TRY(holder.promote(Identity(file_.seeds.back()), now || unrecovered > 0));
    return drop_before(file_.seeds.size() - 1);
  }

 private:
  // lhashd takes the use of an ended key for theft, so after a promotion may have begun, the newest
  // key is tried first.
  std::string marker() const { return config_.key_path() + ".promoting"; }

  Result<KeyHolder> find_live_key() {
    const bool newest_first = env_.disk.exists(marker());
    const size_t count = file_.seeds.size();
    for (size_t tries = 0;; ++tries) {
      const size_t index = newest_first ? count - 1 - tries : tries;
      auto holder =
          KeyHolder::connect(env_, config_.with(Identity(file_.seeds[index])), people::OWN_KEY);
      if (holder) TRY(drop_before(index));
      if (holder || holder.error().code != Errc::kDenied || tries + 1 == count) return holder;
    }
  }

  Status drop_before(size_t index) {
    if (index > 0) {
      std::rotate(file_.seeds.begin(), file_.seeds.begin() + std::ptrdiff_t(index),
                  file_.seeds.end());
      for (; index > 0; --index) {
        wipe(file_.seeds.back());
        file_.seeds.pop_back();
      }
      TRY(file_.write(env_.disk, config_.key_path(), env_.random));
    }
    return env_.disk.exists(marker()) ? env_.disk.remove(marker()) : Status();
  }

  // lhashd does not count a fileserver whose lease has lapsed, though it may have changes to
  // commit.
  Result<uint32_t> count_local_fileservers(const Profile& profile) const {
    ASSIGN(const std::vector<Nonce> nonces, LocalLog::list(env_.disk, profile.logs_path()));
    uint32_t running = 0;
    for (const Nonce& nonce : nonces) {
      const auto log =
          LocalLog::take_over(env_.disk, profile.logs_path(), profile.credentials.site, nonce);
      if (!log && log.error().code == Errc::kBusy) ++running;
    }
    return running;
  }

  // Returns how many recoveries did not finish. lhashd counts them as running mounts, and since
  // every try renews their leases, waiting would not help.
  Result<uint32_t> recover_logs(const KeyHolder& holder) const {
    const Profile& profile = holder.profile;
    // A promotion would wait for it.
    TRY(connect_secure(env_, profile.credentials, profile.storaged,
                       env_.clock.now() + kConnectTimeout));
    const std::string label = "recovery before key change " + env_.random.make<Nonce>().hex();
    TRY(Fileserver::recover_all(env_, profile, label));
    lhash::StatusReply status;
    TRY(holder.line->call(lhash::STATUS, lhash::Empty(), status));
    return static_cast<uint32_t>(std::count_if(
        status.mounts().begin(), status.mounts().end(),
        [&](const auto& mount) { return mount.label() == label && !mount.lapsed(); }));
  }

  Status check_idle(KeyHolder& holder, uint32_t unrecovered) const {
    TRY(holder.ask_who());
    ASSIGN(const uint32_t local, count_local_fileservers(holder.profile));
    const uint32_t running =
        std::max(local + unrecovered, holder.who.running_mounts()) - unrecovered;
    if (running == 0) return {};
    return fail(
        Errc::kBusy, "{} with it",
        running == 1 ? "a mount or export runs" : fmt::format("{} mounts or exports run", running));
  }

  Status stage_last(const KeyHolder& holder) {
    Status staged = holder.stage(Identity(file_.seeds.back()), people::OWN_KEY, env_.random);
    if (staged || staged.error().code != Errc::kExists) return staged;
    // It was staged before, and another took its place, which ended it for good.
    env_.random.fill(file_.seeds.back().span());
    TRY(file_.write(env_.disk, config_.key_path(), env_.random));
    return holder.stage(Identity(file_.seeds.back()), people::OWN_KEY, env_.random);
  }

  const Env& env_;
  const ProfileConfig& config_;
  KeyFile& file_;
};

Result<ProfileConfig> config_to_restore(Disk& disk, const std::string& directory,
                                        const RecoverySheet& sheet) {
  if (!disk.exists(Profile::config_path(directory))) {
    if (sheet.details) return ProfileConfig{directory, *sheet.details};
    return fail(Errc::kNotFound,
                "{} has no profile.conf, so the recovery key alone is not enough; give the whole "
                "sheet, or put a copy of any user's profile.conf there",
                quote(directory));
  }
  ASSIGN(ProfileConfig config, ProfileConfig::read(disk, directory));
  if (sheet.details && sheet.details->site != config.details.site) {
    return fail(Errc::kDenied, "the sheet is for another site than the profile {}",
                quote(directory));
  }
  if (!config.is_host) return config;
  return fail(Errc::kExists, "{} is a host's profile; name a user's, or a new directory",
              quote(directory));
}

Status check_key_is_lost(const Env& env, const ProfileConfig& config, PassphraseSource& current) {
  if (!env.disk.exists(config.key_path())) return {};
  const Result<KeyFile> file = config.read_key(env.disk, current);
  if (!file && file.error().code == Errc::kCorrupt) return {};
  if (!file) {
    return fail(Errc::kExists,
                "{} may hold a working key, so it stays; if its passphrase is forgotten, move the "
                "file away and run this again ({})",
                quote(config.key_path()), file.error().message);
  }
  for (const SymmetricKey& seed : file->seeds) {
    const auto holder = KeyHolder::connect(env, config.with(Identity(seed)), people::OWN_KEY);
    if (holder) {
      return fail(Errc::kExists, "{} holds a working key, so there is nothing to restore",
                  quote(config.key_path()));
    }
    if (holder.error().code != Errc::kDenied) return Failure(holder.error());
  }
  return {};
}

Result<std::string> set_key_aside(Disk& disk, const std::string& path) {
  if (!disk.exists(path)) return "";
  std::string aside = path + ".old";
  for (int number = 2; disk.exists(aside); ++number) aside = fmt::format("{}.old{}", path, number);
  TRY(disk.rename(path, aside));
  return aside;
}

}  // namespace

Result<Profile> open_profile(const Env& env, const std::string& directory,
                             PassphraseSource& passphrase) {
  ASSIGN(const ProfileConfig config, ProfileConfig::read(env.disk, directory));
  ASSIGN(const KeyFile seen, config.read_key(env.disk, passphrase));
  if (seen.seeds.size() == 1) return config.with(Identity(seen.seeds.front()));

  ASSIGN(const auto lock, lock_profile(env, config.directory));
  ASSIGN(KeyFile file, config.read_key(env.disk, passphrase));
  const Status finished = KeyReplacement(env, config, file).finish(false);
  if (!finished && finished.error().code != Errc::kBusy &&
      finished.error().code != Errc::kUnavailable) {
    log::warning("the key is due for replacement, which failed: {}", finished.error().message);
  }
  return config.with(Identity(file.seeds.front()));
}

Result<Status> change_passphrase(const Env& env, const ProfileConfig& config,
                                 PassphraseSource& current, std::string_view next, bool now) {
  ASSIGN(const auto lock, lock_profile(env, config.directory));
  ASSIGN(KeyFile file, config.read_key(env.disk, current));
  KeyReplacement replacement(env, config, file);
  if (file.seeds.size() == KeyFile::kMaxSeeds) {
    if (const Status made_room = replacement.finish(now); !made_room) {
      return fail(made_room.error(), "too many changes already wait for the key's replacement");
    }
  }
  if (!config.is_host) env.random.fill(file.seeds.emplace_back().span());
  file.set_passphrase(next, env.random);
  TRY(file.write(env.disk, config.key_path(), env.random));
  return Result<Status>(tl::in_place, replacement.finish(now));
}

Status make_recovery_sheet(const Env& env, const Profile& profile,
                           const std::function<Status(const std::string&)>& deliver) {
  if (profile.is_host) {
    return fail(Errc::kDenied, "a host has no recovery key; if its key is lost, enrol it again");
  }
  ASSIGN(const KeyHolder holder, KeyHolder::connect(env, profile, people::OWN_KEY));
  const auto secret = env.random.make<RecoverySecret>();
  const Identity recovery = recovery_identity(secret);
  TRY(holder.stage(recovery, people::RECOVERY_KEY, env.random));
  TRY(
      deliver(fmt::format("Recovery sheet of the SAFIUS user {}\n"
                          "Site {}\n\n"
                          "Whoever has this sheet can take the user's place. Print it, and keep\n"
                          "it apart from the computer. A newer sheet ends this one.\n\n"
                          "If the key or its passphrase is lost, put this text in a file and run\n"
                          "    safius key restore -p PROFILE FILE\n"
                          "Case and spacing do not matter. While PROFILE/profile.conf survives,\n"
                          "the eight groups of the first block are enough.\n\n{}\n{}",
                          printable(holder.who.party().name()), profile.credentials.site.hex(),
                          to_armour(kRecoveryKeyKind, chars_of(secret.view())),
                          to_armour(kSiteDetailsKind, SiteDetails::of(profile).encode()))));
  const Status promoted = holder.promote(recovery, true);
  if (promoted) return {};
  return fail(promoted.error(), "the new sheet may not work; keep the earlier one, and try again");
}

Result<RecoverySheet> RecoverySheet::parse(std::string_view text) {
  forbid_core_dumps();
  const auto refuse = [](const Error& error) { return fail(Errc::kDenied, "{}", error.message); };
  const Result<std::string> bytes = from_armour(kRecoveryKeyKind, text);
  if (!bytes) return refuse(bytes.error());
  const std::optional<RecoverySecret> secret = RecoverySecret::parse(*bytes);
  if (!secret) return fail(Errc::kDenied, "the recovery key has the wrong length");
  RecoverySheet sheet{recovery_identity(*secret)};
  if (!has_armour(kSiteDetailsKind, text)) return sheet;
  const auto details = from_armour(kSiteDetailsKind, text).and_then(SiteDetails::decode);
  if (!details) return refuse(details.error());
  sheet.details = *details;
  return sheet;
}

Result<Restored> restore_key(const Env& env, const std::string& directory,
                             const RecoverySheet& sheet, PassphraseSource& current,
                             std::string_view next) {
  ASSIGN(const ProfileConfig config, config_to_restore(env.disk, directory, sheet));
  const auto holder = KeyHolder::connect(env, config.with(sheet.key), people::RECOVERY_KEY);
  if (!holder && holder.error().code != Errc::kDenied) return Failure(holder.error());
  if (!holder) return fail(holder.error(), "the recovery key is wrong, or a newer sheet ended it");

  TRY(env.disk.make_directories(directory));
  ASSIGN(const auto lock, lock_profile(env, directory));
  TRY(check_key_is_lost(env, config, current));
  if (!env.disk.exists(Profile::config_path(directory))) TRY(config.write(env.disk));

  // The file comes last: without it, the sheet simply works again.
  KeyFile file(env.random.make<SymmetricKey>());
  file.set_passphrase(next, env.random);
  const Identity own(file.seeds.front());
  TRY(holder->stage(own, people::OWN_KEY, env.random));
  Restored restored{holder->who.party().name()};
  Status promoted = holder->promote(own, false);
  restored.cut_mounts_off = !promoted && promoted.error().code == Errc::kBusy;
  if (restored.cut_mounts_off) promoted = holder->promote(own, true);
  TRY(promoted);
  ASSIGN(restored.set_aside, set_key_aside(env.disk, config.key_path()));
  TRY(file.write(env.disk, config.key_path(), env.random));
  return restored;
}

}  // namespace safius
