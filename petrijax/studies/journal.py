"""The CSV file to which a sweep adds its rows as they finish, and from which it resumes."""

import csv
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from petrijax.errors import ModelError
from petrijax.studies.plan import Batch, Plan
from petrijax.support.tables import csv_text
from petrijax.support.textfiles import FilePath

_ROWS_AT_ONCE = 1024


class Journal:
    """Each row ends with a digest of the whole sweep, so that no other sweep can add to it."""

    def __init__(self, path: FilePath, plan: Plan) -> None:
        self.path, self.plan, self.digest = Path(path), plan, _digest(plan)
        self.header = csv_text([[*plan.columns, "sweep id"]]).encode()
        self.kept = 0  # the bytes that hold the header and whole points
        self.seen = 0  # the file's size when it was last read or written
        if self.path.suffix.lower() in (".json", ".xlsx", ".parquet"):
            raise ModelError(f"{self.path}: a sweep writes its file as CSV; end the name with .csv")
        if self.path.exists() and not self.path.is_file():
            raise ModelError(f"{self.path}: this is not a plain file; name a CSV file")
        if not self.path.parent.is_dir():
            raise ModelError(f"{self.path}: cannot be written: its folder does not exist")

    def finished(self) -> Iterator[Batch]:
        """The points that an earlier run completed."""
        if not self.path.exists():
            return
        try:
            with open(self.path, "rb") as file:
                header = file.read(len(self.header))
                if not self.header.startswith(header):
                    raise self._foreign()
                if header == self.header:
                    self.kept = file.tell()
                    yield from self._batches(file)
                self.seen = file.tell()
        except OSError as error:
            raise ModelError(f"{self.path}: cannot be read: {error.strerror}") from None

    def add(self, batch: Batch) -> None:
        """Append rows, in place of any that an interruption cut short."""
        try:
            with open(self.path, "ab") as file:
                if file.tell() != self.seen:
                    raise ModelError(f"{self.path}: another program is writing to this file")
                data = (b"" if self.kept else self.header) + self._encoded(batch)
                file.truncate(self.kept)
                file.write(data)
        except OSError as error:
            raise ModelError(f"{self.path}: cannot be written: {error.strerror}") from None
        self.kept = self.seen = self.kept + len(data)

    def _batches(self, file: BinaryIO) -> Iterator[Batch]:
        rows, done = self.plan.point_shape[0], 0
        while lines := list(itertools.islice(file, rows * (_ROWS_AT_ONCE // rows + 1))):
            whole = len(lines) - (not lines[-1].endswith(b"\n"))
            if not all(line.endswith(f",{self.digest}\n".encode()) for line in lines[:whole]):
                raise self._foreign()
            if lines := lines[: whole - whole % rows]:
                batch = self._decoded(lines, done)
                self.kept += sum(map(len, lines))
                done += len(batch.reasons)
                yield batch

    def _decoded(self, lines: list[bytes], start: int) -> Batch:
        rows, count = self.plan.point_shape
        try:
            cells = list(csv.reader(line.decode() for line in lines))
            figures = np.array([[float(x or "nan") for x in row[-2 - count : -2]] for row in cells])
            reasons = [row[-2] for row in cells[::rows]]
            batch = Batch(start, figures.reshape(len(reasons), rows, count), reasons)
            if self._encoded(batch) == b"".join(lines):
                return batch
        except (ValueError, csv.Error):
            pass
        raise ModelError(
            f"{self.path}: its rows were edited or sorted, so the sweep cannot resume; "
            "move it away, or name another file"
        )

    def _encoded(self, batch: Batch) -> bytes:
        return csv_text([*row, self.digest] for row in self.plan.rows(batch)).encode()

    def _foreign(self) -> ModelError:
        return ModelError(
            f"{self.path}: this file was not written by the same sweep (the same net, grid, engine "
            "and options), or was saved again since; move it away, or name another file"
        )


def _digest(plan: Plan) -> str:
    question = plan.question
    options = {name: value for name, value in question.options.items() if name != "devices"}
    facts = [
        plan.net.to_dict(),
        plan.grid,
        plan.quantities,
        (question.engine, question.times, question.up, sorted(options.items())),
        jax.config.read("jax_enable_x64"),
    ]
    if question.kind in ("accumulated", "passage"):  # so that other sweeps keep their digests
        facts.append((question.kind, question.conditions))
    if question.surrogate is not None:
        facts.append(jax.tree.leaves(question.surrogate))
    # The letter keeps a spreadsheet from reading the digest as a number.
    return "s" + hashlib.sha256(json.dumps(facts, default=_plain).encode()).hexdigest()[:11]


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return value.tolist() if hasattr(value, "tolist") else repr(value)
