"""Fixtures that give each test a sandbox, and a site in it."""

import os
import signal
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

pytest.register_assert_rewrite("harness")

from harness import Sandbox, Site  # noqa: E402

SANDBOX = pytest.StashKey[Sandbox]()

# A shell starts a background job with SIGINT ignored, which the programs under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

# No test may reach a bucket of whoever runs it.
for variable in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[variable]


def timeout_of(item: pytest.Item) -> float:
    marker = item.get_closest_marker("timeout")
    return float(marker.args[0] if marker else item.config.getini("timeout"))


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Starts the long tests first, so that none is left running alone at the end."""
    items.sort(key=timeout_of, reverse=True)


@pytest.fixture(autouse=True)
def sandbox(request: pytest.FixtureRequest) -> Iterator[Sandbox]:
    box = Sandbox(timeout_of(request.node))
    request.node.stash[SANDBOX] = box
    yield box
    problems = box.close()
    if problems:
        pytest.fail("\n".join([*problems, box.logs()]), pytrace=False)


@pytest.fixture
def site(sandbox: Sandbox) -> Site:
    """A running site with its filesystem mounted."""
    return Site(sandbox).up()


@pytest.fixture
def servers(sandbox: Sandbox) -> Site:
    """A running site with no mount."""
    return Site(sandbox, mounted=False).up()


@pytest.fixture
def mounts(site: Site) -> tuple[Path, Path]:
    """Two mounts of `site`."""
    return site.mnt, site.mount().path


@pytest.hookimpl(hookwrapper=True)  # type: ignore[misc]
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.skipped:
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped or expected to fail: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    elif report.failed and report.when != "teardown" and SANDBOX in item.stash:
        report.sections.append(("Logs", item.stash[SANDBOX].logs()))
