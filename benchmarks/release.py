"""Earlier releases, to be measured beside today's code."""

import io
import os
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE, LAST_RELEASE = "3020f72", "c9de478"
ROOT = Path(__file__).resolve().parents[1]
TODAY = ROOT / "src"


@contextmanager
def release_source(commit: str = LAST_RELEASE) -> Iterator[Path]:
    """The release's src/, from this clone's history. Its kernels are not compiled yet."""
    command = ["git", "archive", "--format=zip", commit, "src"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield Path(folder) / "src"


def importing_from(source: Path) -> dict[str, str]:
    """The environment of a process that imports adaptree from `source`, and these benchmarks."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
