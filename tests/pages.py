"""Running the code in a page of the manual. As a script, it draws the pages' pictures anew.

A comment that holds only numbers, each perhaps after a name, is the value of its line, to the last
digit printed. After "about" it is good to a tenth. What follows a semicolon is a remark.
"""

import ast
import contextlib
import re
import shutil
import tempfile
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
ITEM = rf"(?:[A-Za-z_]+ )?\[*{NUMBER}\]*"
VALUES = re.compile(rf"  # ({ITEM}(?:(?:, | and ){ITEM})*)(?:;.*)?$")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run(code, name):
    """Run the code, and check each printed value. It returns how many lines had any."""
    namespace, lines, checked = {}, code.splitlines(), 0
    for statement in ast.parse(code).body:
        line = lines[statement.end_lineno - 1]
        printed = VALUES.search(line)
        if not (printed and isinstance(statement, ast.Expr)):
            exec(compile(ast.Module([statement], []), name, "exec"), namespace)
            continue
        value = eval(compile(ast.Expression(statement.value), name, "eval"), namespace)
        leaves = value.values() if isinstance(value, dict) else jax.tree.leaves(value)
        found = np.concatenate([np.ravel(leaf) for leaf in leaves])
        numbers = [Decimal(text) for text in re.findall(NUMBER, printed[1])]
        expected = np.array(numbers, float)
        allowed = np.array([0.6 * 10.0 ** each.as_tuple().exponent for each in numbers])
        allowed += 0.1 * abs(expected) * printed[1].startswith("about")
        assert found.shape == expected.shape, f"{line} gives {found}"
        assert np.all(abs(found - expected) <= allowed), f"{line} gives {found}"
        checked += 1
    return checked


def draw(page):
    shown = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if shown:
            run(code_of(page), page.name)
        for target in shown:
            shutil.copy(Path(target).name, page.parent / target)


if __name__ == "__main__":
    for page in PAGES:
        draw(page)
