import ast
import os
import re
import shutil
import subprocess
import sys
import zipfile

import petrijax as pj
from tests.support import ROOT

# Each part may import only from the layers before its own.
LAYERS = [
    "errors",
    "support",
    "model",
    "blocks formats ode results statespace",
    "examples structure surrogate",
    "engines",
    "exact fluid moments sim",
    "fit studies",
    "plot saving",
    "cli",
    "__init__ __main__",
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("petrijax"):
            yield from (f"{node.module}.{each.name}".split(".")[1] for each in node.names)


def test_imports_run_one_way():
    layer = {part: index for index, parts in enumerate(LAYERS) for part in parts.split()}
    for path in (ROOT / "petrijax").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for part in set(imported_parts(path)) - {own}:
            assert layer[part] < layer[own], f"{path.relative_to(ROOT)} imports {part}"


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "petrijax", source / "petrijax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    def files(folder):
        shipped = (path for kind in ("py", "toml", "typed") for path in folder.rglob(f"*.{kind}"))
        return {path.relative_to(folder) for path in shipped}

    def run(*args):
        command = [sys.executable, "-m", "petrijax", *args]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.check_output(command, cwd=site, env=environment, text=True)

    assert files(site / "petrijax") == files(ROOT / "petrijax")
    assert (site / "petrijax" / "py.typed").exists()
    assert list(site.glob("*.dist-info/licenses/LICENSE"))
    assert run("--version") == f"petrijax {pj.__version__}\n"
    assert "1.5418" in run("steady", "workshop", "--set", "k=5")


def test_imports_run_one_way_within_the_simulator():
    order = ["results", "faults", "runtime", "kernels", "estimators", "run_length"]
    order += ["steady_state", "transients", "accumulation", "dependability", "rare"]
    order += ["reliability", "__init__"]
    for path in (ROOT / "petrijax" / "sim").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[2]
        for part in re.findall(r"^from petrijax\.sim\.(\w+)", path.read_text("utf-8"), re.M):
            assert order.index(part) <= order.index(own), f"{path.name} imports {part}"
