"""The optional libraries stay optional."""

import subprocess
import sys

import pytest

OPTIONAL = {"sklearn", "river", "matplotlib", "polars", "pyspark", "pandas", "pyarrow"}
EVERYDAY_USE = """
import sys
import adaptree

for model in adaptree.Forest(), adaptree.Lagged():
    model.run([{"x": 1.0, "kind": "a"}, {"x": 2.0}], [1.0, 2.0])
    model.predict_one({"x": 3.0})
fleet = adaptree.PerKey()
fleet.run(["a", "b"], [[1.0], [2.0]], [1.0, 2.0])
fleet.save("fleet")
adaptree.load("fleet")
print(*sys.modules)
"""


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_using_a_model_imports_none_of_them(tmp_path):
    result = python(EVERYDAY_USE, tmp_path)
    modules = set(result.stdout.split())
    assert "adaptree.wrappers.per_key" in modules, result.stderr
    assert not OPTIONAL & modules


@pytest.mark.parametrize(
    ("extra", "library"), [("sklearn", "sklearn"), ("river", "river"), ("spark", "pyspark")]
)
def test_a_missing_one_gives_the_command_that_installs_it(extra, library, tmp_path):
    code = f"import sys, adaptree; sys.modules[{library!r}] = None; adaptree.{extra}"
    message = python(code, tmp_path).stderr.splitlines()[-1]
    assert message.startswith(f"ModuleNotFoundError: this needs {library}")
    assert f'pip install ".[{extra}]"' in message
