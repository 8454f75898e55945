"""This checkout against the release f3e1244, each in a fresh process on one thread."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import run
from benchmarks.workloads import WORKLOADS

RELEASE, ROOT = "f3e1244", Path(__file__).parents[1]


def under(package, folder, *arguments):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    command = [sys.executable, "-m", "benchmarks.workloads", json.dumps(arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure(name, column, seed, quick):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        old, new = (
            under(package, folder, name, seed, quick) for package in (Path(folder, "src"), ROOT)
        )
    figures = {
        f"{key}, {label}": v
        for label, side in (("released", old), ("now", new))
        for key, v in side.items()
    }
    return {"ratio": new["cost"] / old["cost"], **figures}


def main():
    run("released", __doc__, {(name, "against the release"): 1 for name in WORKLOADS}, measure)


if __name__ == "__main__":
    main()
