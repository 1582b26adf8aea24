"""The workloads of a wide device, against its own limit, its host's CPU and its peers."""
