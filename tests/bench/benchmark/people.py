"""The row about users and filegroups."""

import statistics

from harness import BUILD, Site, run

from .rows import command_ms, row
from .systems import SafiusFiles
from .trial import Trial

REMOVAL_FROM_ALL = "remove one of all users"


def crowded_site(trial: Trial, kind: type[SafiusFiles], users: int, filegroups: int) -> Site:
    """Not mounted. The share `few` has three readers, and `all` has every user."""
    site = kind(trial.sandbox).site
    for name in ("few", "all"):
        (site.mnt / name).mkdir()
        site.safius("share", "create", name, site.mnt / name, "-p", site.profile)
    site.down()
    site.mounted = False
    site.up()
    volumes = filegroups - len(["main", "few", "all"])
    run(BUILD / "tests" / "safius-bench-populate", site.profile, users, volumes, "all")
    for number in range(3):
        site.safius("share", "add", "few", f"user{number}", "--read", "-p", site.profile)
    site.restart()
    return site


def people_costs(site: Site) -> dict[str, float]:
    """The milliseconds of each command. It leaves the site's members as they were."""
    def timed(*arguments: object) -> float:
        return command_ms(site, "safius", *arguments)

    costs = {"mount": timed("mount", site.mnt)}
    site.safius("unmount", site.mnt)
    costs["add a member"] = timed("share", "add", "few", "user3", "--write")
    costs["remove a member"] = timed("share", "remove", "few", "user3")
    costs[REMOVAL_FROM_ALL] = timed("share", "remove", "all", "user3")
    timed("share", "add", "all", "user3", "--read")
    return costs


@row([SafiusFiles], repeated=False)
def many_users(trial: Trial, kind: type[SafiusFiles]) -> None:
    """mounting and changing members with 1,000 users and 10,000 filegroups, and with 10 of each"""
    sites = [crowded_site(trial, kind, 10, 10),
             crowded_site(trial, kind, trial.scaled_count(1000), trial.scaled_count(10_000))]
    rounds = [[people_costs(site) for site in sites] for _ in range(trial.scaled_count(31))]
    for name in rounds[0][0]:
        small, large = (statistics.median(costs[name] for costs in side) for side in zip(*rounds))
        trial.note(f"{name}: small site", "ms", small)
        trial.note(f"{name}: large site", "ms", large)
        trial.note(f"{name}: growth in cost", "times", large / small,
                   None if name == REMOVAL_FROM_ALL else 2)
