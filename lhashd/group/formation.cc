#include "lhashd/group/formation.h"

#include "common/text.h"
#include "lhashd/group/follower.h"
#include "lhashd/state_directory.h"
#include "lhashd/tables.h"

namespace safius::lhashd {
namespace {

constexpr Duration kDissolvingPause = std::chrono::milliseconds(100);

Status write_place(Journal& journal, const std::optional<Place>& place) {
  Batch batch;
  batch.edits.push_back(
      {key_of(Table::kGroupPlace), place ? std::optional(place->encode()) : std::nullopt});
  return journal.write(batch);
}

Failure group_changed() {
  return fail(Errc::kBusy,
              "a member of the group is running; stop all of them, and run this again");
}

// Follows the log to its end, and waits out a leader that was killed.
Result<Board::View> await_vacancy(const Env& env, Board& board, Follower& follower) {
  ASSIGN(const Board::View first, board.look_anywhere());
  while (true) {
    ASSIGN(Follower::Standing standing, follower.step());
    if (standing.view.beat_revision != first.beat_revision) return group_changed();
    if (standing.is_current && standing.is_vacant) return std::move(standing.view);
    if (standing.is_current) env.clock.sleep_for(kDissolvingPause);
  }
}

}  // namespace

Status form_group(const Env& env, const Config& config, const GroupSettings& settings, bool force) {
  ASSIGN(const auto journal, open_state(env.disk, config, [] {}));
  ASSIGN(const auto row, journal->get(key_of(Table::kGroupPlace)));
  const Place own = row ? Place::decode(*row).value_or(Place()) : Place();
  Board board(config.site, settings);
  ASSIGN(const Board::View view, board.look_anywhere());
  if (!force && view.head) {
    if (view.head->group == own.group) return {};
    return fail(Errc::kExists,
                "etcd already has a group of this site; start this lhashd with an empty state-dir "
                "to join it, or add --force to give up that group's state for this one");
  }
  if (!force && own.entries > 0) {
    return fail(
        Errc::kExists,
        "{} is a member's state, and its group is not in this etcd; check the etcd setting, "
        "or add --force if no other member got further than entry {}",
        quote(config.state_dir), own.entries);
  }
  // From here on the state does not start alone, which would fork the site.
  const Place start{env.random.make<GroupId>()};
  TRY(write_place(*journal, start));
  ASSIGN(const bool is_formed, board.form(view, start));
  return is_formed ? Status() : group_changed();
}

Status dissolve_group(const Env& env, const Config& config, const GroupSettings& settings,
                      bool force) {
  TRY(open_state(env.disk, config, [] {}));
  if (!force) {
    Board board(config.site, settings);
    const LogFormat format({config.site, config.identity});
    Follower follower(env, config, settings, format, board);
    const Result<Board::View> view = await_vacancy(env, board, follower);
    if (!view && view.error().code != Errc::kBusy && view.error().code != Errc::kExists) {
      return fail(view.error().code, "{}; or add --force to go on from this state as it is",
                  view.error().message);
    }
    TRY(view);
    TRY(follower.replica().sync());
    ASSIGN(const std::optional<Term> term, board.take_over(*view));
    ASSIGN(const bool is_dissolved, term ? board.dissolve(*term) : false);
    if (!is_dissolved) return group_changed();
  }
  ASSIGN(const auto journal, open_state(env.disk, config, [] {}));
  return write_place(*journal, std::nullopt);
}

}  // namespace safius::lhashd
