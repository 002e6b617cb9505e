"""Peak memory, without imports, for our environment and the peer's. Linux only."""

from pathlib import Path


def peak_mb() -> float:
    """Return this process's largest resident size. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
