"""stress-ng and dbench run on a mount with no error, and leave no block behind."""

import re
from pathlib import Path
from typing import Optional

import pytest

from harness import Site, run

STRESS_NG = "/usr/bin/stress-ng"
# Each with a bound on its operations and sizes. Most of the rest of stress-ng's filesystem class
# works outside the given directory, or needs ioctls that the filesystem does not offer.
STRESSORS = {
    "access": "300", "chdir": "3 --chdir-dirs 64", "chmod": "20", "chown": "300",
    "copy-file": "100 --copy-file-bytes 128M", "dentry": "600 --dentries 256",
    "dir": "600 --dir-dirs 256", "dirmany": "2000",
    "dnotify": "10", "fallocate": "4 --fallocate-bytes 8M", "fcntl": "200", "filename": "500",
    "flock": "1000", "fpunch": "10", "fsize": "20", "hdd": "600 --hdd-bytes 8M",
    "inotify": "3", "iomix": "1000 --iomix-bytes 4M", "lease": "50",
    "locka": "1000", "lockf": "1000", "lockofd": "1000", "mknod": "500",
    "mmap": "4 --mmap-file --mmap-bytes 2M", "msync": "100 --msync-bytes 2M",
    "readahead": "500 --readahead-bytes 8M", "rename": "2000", "seek": "1000 --seek-size 8M",
    "symlink": "1", "sync-file": "3 --sync-file-bytes 4M", "touch": "1000", "utime": "500",
    "xattr": "2",
}


def stress(site: Site, stressors: dict[str, str], root: Optional[Path] = None) -> None:
    prefix = ["chroot", root] if root else []
    directory = "/" / site.mnt.relative_to(root or "/")
    for name, bounds in stressors.items():
        report = run(*prefix, STRESS_NG, f"--{name}", 2, f"--{name}-ops", *bounds.split(),
                     "--verify", "--timeout", 120, "--temp-path", directory, "--metrics-brief",
                     cwd=site.mnt)
        text = report.stdout + report.stderr
        assert not re.search("fail:|error:|skip", text), text
        assert re.search(rf"\] {name} +[1-9]", text), text
    site.assert_no_leak()
    site.assert_no_alarm()


@pytest.mark.timeout(1400)
def test_stress_ng(site: Site) -> None:
    stress(site, STRESSORS)


def test_deep_directories(site: Site) -> None:
    """This stressor gives up if the count of free inodes rises, as it does when another program
    frees space on the store's disk. In a new store with a capacity, the count starts by falling."""
    site.config("storaged").set("capacity", "256M")
    site.restart()
    stress(site, {"dirdeep": "300"})


def test_hard_links(site: Site) -> None:
    """This stressor also tries to link every mount point that it can see. Each try makes that mount
    busy for a moment, which would fail another test's unmount, so it sees only the sandbox."""
    root = site.sandbox.path
    libraries = re.findall(r"(/\S+) \(", run("ldd", STRESS_NG).stdout)
    run("cp", "--parents", "--dereference", STRESS_NG, *libraries, root)
    site.sandbox.mount("--mkdir", "--bind", "--read-only", "/sys", at=root / "sys")
    stress(site, {"link": "1"}, root)


def test_dbench_on_two_mounts(site: Site, mounts: tuple[Path, Path]) -> None:
    for mount in mounts:
        report = run("dbench", "--directory", mount, "--timelimit", 8, "-x", 3).stdout
        assert "Throughput" in report and not re.search(r"ERROR|^\[\d+\] ", report, re.M), report
    site.safius("unmount", mounts[1])
    site.assert_no_leak()
    site.assert_no_alarm()
