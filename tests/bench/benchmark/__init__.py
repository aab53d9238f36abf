"""A row is a workload that runs on each of some systems, and gives figures."""
