"""Drives SAFIUS's real programs. It knows nothing of pytest, so the benchmark uses it too."""

from .config import Config
from .export import Export
from .namespaces import NetworkNamespace
from .processes import Process, run, spawn
from .programs import BUILD, BUILT, SOURCE, Programs
from .sandbox import Sandbox, is_mounted
from .site import Mount, Site
from .trees import assert_same_tree, empty_directory, pattern, sync_path, write_synced
from .waiting import Background, wait_until

__all__ = [
    "BUILD", "BUILT", "SOURCE", "Background", "Config", "Export", "Mount", "NetworkNamespace",
    "Process", "Programs", "Sandbox", "Site", "assert_same_tree", "empty_directory", "is_mounted",
    "pattern", "run", "spawn", "sync_path", "wait_until", "write_synced",
]
