import os
import shutil
import subprocess
import sys
from pathlib import Path

import adaptree

PROGRAM = """
import logging, adaptree
logging.basicConfig(level="INFO")
print(adaptree.LinearFilter().run([[1], [2], [3], [4]], [1, 2, 3, 4])[-1])
"""


def test_it_compiles_once_and_again_only_when_a_step_changes(tmp_path):
    package = tmp_path / "adaptree"
    shutil.copytree(Path(adaptree.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in package, *(path for path in package.iterdir() if path.is_dir()):
        (folder / "__pycache__").touch()  # As good as read-only, also for root.
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr.count("Compiling"), done.stdout

    (first, output), second = run(), run()
    assert (first, second) == (1, (0, output))
    with (package / "engine" / "scaling.py").open("a") as file:
        file.write("# An edit.\n")
    assert run() == (1, output)
