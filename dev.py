"""Set up .venv if need be, and run one job in it. This needs nothing but Python.

python3 dev.py demo             learn a generated stream
python3 dev.py test [ARGS]      the tests, on all cores; ARGS go to pytest
python3 dev.py oldest [ARGS]    the tests, with Spark, on the lower bounds of the dependencies
python3 dev.py lint             ruff, mypy and the order of the layers
python3 dev.py bench [ARGS]     the benchmarks, beside the peers
python3 dev.py docs             build the manual into site/
python3 dev.py install EXTRA... add extras, such as spark
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
OLDEST = ENVIRONMENT / "oldest"
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
# A file stays with one worker, so its Spark session, fixtures and kernels are made once.
PYTEST = "python -m pytest -n auto --dist loadfile"

# Each job's extras, and the commands that it runs. Further arguments go to the last one.
JOBS = {
    "demo": ([], ["adaptree demo"]),
    "test": (["test"], [PYTEST]),
    "oldest": (["test", "spark"], [PYTEST]),
    "lint": (
        ["lint", "test"],
        ["ruff check .", "ruff format --check .", "mypy", "lint-imports --no-cache"],
    ),
    "bench": (["bench"], ["python -m benchmarks"]),
    "docs": (["docs"], ["zensical build --strict --clean"]),
}


def run(environment: Path, program: str, *arguments: str) -> None:
    if status := subprocess.call([environment / SCRIPTS / program, *arguments], cwd=ROOT):
        sys.exit(status)


def lower_bounds(extras: list[str]) -> list[str]:
    """A pin for each bound that these extras bring. Of several for one package, the highest."""
    import tomllib  # Here, so that an older Python gets as far as the message in `main`.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    groups = project["optional-dependencies"]
    nested = re.findall(r"adaptree\[(.*?)\]", " ".join(r for e in extras for r in groups[e]))
    names = [*extras, *(name for found in nested for name in found.split(","))]
    wanted = " ".join([*project["dependencies"], *(r for name in names for r in groups[name])])
    bounds = re.findall(r"([\w-]+)>=([\d.]+)", wanted)
    bounds.sort(key=lambda bound: [int(part) for part in bound[1].split(".")])
    return [f"{name}=={version}" for name, version in dict(bounds).items()]


def install(environment: Path, extras: list[str]) -> None:
    wanted = f".[{','.join(extras)}]" if extras else "."
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + wanted.encode())
    done = environment / f"installed-{digest.hexdigest()[:12]}"
    if done.exists():
        return
    folder = environment.relative_to(ROOT)
    print(f"Installing {wanted} into {folder} ...", file=sys.stderr, flush=True)
    if not any(environment.glob("installed-*")):
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    pins = lower_bounds(extras) if environment == OLDEST else []
    run(environment, "python", "-m", "pip", "install", "--quiet", "--editable", wanted, *pins)
    done.touch()


def main(job: str = "", *arguments: str) -> None:
    if sys.hexversion < 0x030B0000:
        sys.exit("adaptree needs Python 3.11 or later")
    if job == "install":
        return install(ENVIRONMENT, list(arguments))
    if job not in JOBS:
        sys.exit(__doc__)
    extras, (*earlier, last) = JOBS[job]
    environment = OLDEST if job == "oldest" else ENVIRONMENT
    if environment == OLDEST:  # Two versions of Numba would overwrite each other's files.
        os.environ["NUMBA_CACHE_DIR"] = str(OLDEST / "compiled")
    install(environment, extras)
    for command in earlier:
        run(environment, *command.split())
    run(environment, *last.split(), *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
