"""One table, shown as text, HTML, CSV or a pandas frame."""

import abc
import csv
import html
import io
import math
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
from rich.cells import cell_len

from petrijax.errors import is_traced
from petrijax.support.extras import require

Cell = str | float | int | None

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text and numbers under a title, with notes beneath. `None` is an empty cell."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        if not self.columns:
            return "\n".join(map(_shown, [self.title, *self.notes]))
        # Plain padding: rich's tables cut digits to fit, and are slow on long results.
        columns = zip(self.columns, *self.rows, strict=True)
        is_text = self._text_columns()
        first, *others = map(_padded, columns, is_text)
        blocks, width = [[first]], max(shutil.get_terminal_size().columns, 100)
        for column, is_prose in zip(others, is_text[1:], strict=True):
            if (
                not is_prose
                and sum(cell_len(each[0]) + 2 for each in [*blocks[-1], column]) > width
            ):
                blocks.append([first])
            blocks[-1].append(column)
        body = "\n\n".join(
            "\n".join("  ".join(row).rstrip() for row in zip(*block, strict=True))
            for block in blocks
        )
        return "\n".join(filter(None, [_shown(self.title), body, *map(_shown, self.notes)]))

    def _repr_html_(self) -> str:
        sides = ["left" if is_text else "right" for is_text in self._text_columns()]

        def line(tag: str, row: Sequence[Cell]) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(_shown(cell))}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<small>{html.escape(note)}</small><br>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self.title)}</b><table>'
            f"<thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )

    def to_csv(self) -> str:
        """The table as CSV, with no text that a spreadsheet could take for a formula.

        Returns:
            The header and rows, with numbers in full precision.

        Example:
            >>> table = pj.Table("Stock", ["part", "count"], [["bolt", 3]])
            >>> table.to_csv().splitlines()
            ['part,count', 'bolt,3']
        """
        return csv_text([self.columns, *self.rows])

    def to_pandas(self) -> Any:
        """The table as a data frame, for which pandas must be installed.

        Returns:
            A `pandas.DataFrame` with the same rows and columns.

        Example:
            >>> table = pj.Table("Stock", ["part", "count"], [["bolt", 3]])
            >>> table.to_pandas()["count"].tolist()
            [3]
        """
        return require("pandas", extra="plot").DataFrame(self.rows, columns=list(self.columns))

    def _text_columns(self) -> list[bool]:
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.columns))]


class Tabular(eqx.Module):
    """A pytree that prints as its table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def table(self) -> Table:
        """What is printed.

        Returns:
            A title, columns, rows and notes.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> result.table().title
            'Steady state (exact)'
        """

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def to_csv(self) -> str:
        """The table as CSV.

        Returns:
            The header and rows, with numbers in full precision.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> result.to_csv().splitlines()[0]
            'name,kind,mean,std'
        """
        return self.table().to_csv()

    def to_pandas(self) -> Any:
        """The table as a data frame, for which pandas must be installed.

        Returns:
            A `pandas.DataFrame` with the same rows and columns.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> result.to_pandas()["name"].tolist()
            ['up', 'down', 'fail', 'mend', 'available']
        """
        return self.table().to_pandas()


def csv_text(rows: Iterable[Sequence[Cell]]) -> str:
    """CSV lines in which no text can be taken for a formula by a spreadsheet."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_defused, row) for row in rows)
    return text.getvalue()


def _defused(cell: Cell) -> Cell:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def _shown(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, str):
        # Control characters in a user's text could steer the terminal.
        return "".join(letter if letter.isprintable() else " " for letter in cell)
    if isinstance(cell, int):
        return str(cell)
    return f"{cell:.0f}" if math.isfinite(cell) and 1e5 <= abs(cell) < 1e10 else f"{cell + 0.0:.5g}"


def _padded(column: Sequence[Cell], is_text: bool) -> list[str]:
    """A column's header, a rule and its cells, all of one width."""
    texts = [_shown(cell) for cell in column]
    width = max(map(cell_len, texts))
    texts.insert(1, "-" * width)
    gaps = ((text, " " * (width - cell_len(text))) for text in texts)
    return [text + gap if is_text else gap + text for text, gap in gaps]
