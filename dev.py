"""Set up .venv if need be, and run one job in it. This needs nothing but Python.

python3 dev.py demo             learn a generated stream
python3 dev.py test [ARGS]      the tests; ARGS go to pytest
python3 dev.py lint             ruff and mypy
python3 dev.py bench [ARGS]     the benchmarks, beside the peers
python3 dev.py docs             build the manual into site/
python3 dev.py install EXTRA... add extras, such as spark
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# Each job's extras, and the modules that it runs. Further arguments go to the last one.
JOBS = {
    "demo": ([], ["adaptree demo"]),
    "test": (["test"], ["pytest"]),
    "lint": (["lint", "test"], ["ruff check .", "ruff format --check .", "mypy"]),
    "bench": (["bench"], ["benchmarks"]),
    "docs": (["docs"], ["zensical build --strict --clean"]),
}


def run_module(*arguments: str) -> None:
    if status := subprocess.call([PYTHON, "-m", *arguments], cwd=ROOT):
        sys.exit(status)


def install(extras: list[str]) -> None:
    wanted = f".[{','.join(extras)}]" if extras else "."
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + wanted.encode())
    done = ENVIRONMENT / f"installed-{digest.hexdigest()[:12]}"
    if done.exists():
        return
    print(f"Installing {wanted} into .venv ...", file=sys.stderr, flush=True)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    run_module("pip", "install", "--quiet", "--editable", wanted)
    done.touch()


def main(job: str = "", *arguments: str) -> None:
    if sys.hexversion < 0x030B0000:
        sys.exit("adaptree needs Python 3.11 or later")
    if job == "install":
        return install(list(arguments))
    if job not in JOBS:
        sys.exit(__doc__)
    extras, (*earlier, last) = JOBS[job]
    install(extras)
    for command in earlier:
        run_module(*command.split())
    run_module(*last.split(), *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
