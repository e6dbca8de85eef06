"""Tables with named columns, from text as people and spreadsheets save it, or from arrays."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.measurements.formats.cells import AmbiguousMark, numbers_in
from hpc_mlehl.measurements.formats.delimited import Layouts, find_header, split_rows
from hpc_mlehl.operators.notations import IMAGINARY_ROUNDING
from hpc_mlehl.operators.text import shown

Column = list[str] | Tensor


@dataclass(frozen=True)
class Table:
    """A reader takes its columns out of `unused`, and what stays there is named to the user."""

    source: str
    columns: dict[str, list[str]]
    lines: Ints  # of each row in the file
    delimiter: str = ","
    unit: str = "line"
    values: dict[str, Tensor] = field(default_factory=dict)  # columns that never were text
    unused: dict[str, Column] = field(default_factory=dict)  # under their names as written
    column_word: str = "column"  # what the format calls one

    @classmethod
    def of_arrays(cls, source: str, labels: Sequence[str], arrays: Mapping[str, Any]) -> "Table":
        """A table of operators and numbers. A single number stands for a whole column."""
        if isinstance(labels, str) or not all(isinstance(label, str) for label in labels):
            raise InputError(f"{source}: the operators should be a list of texts such as 'X0 Z1'")
        if not len(labels):
            raise InputError(f"{source}: there are no operators")
        values = {}
        for name, array in arrays.items():
            if array is not None:
                array = np.asarray(array)
                if array.dtype.kind not in "iufc" or array.shape not in ((), (len(labels),)):
                    raise InputError(
                        f"{source}: the {name} should be {len(labels)} real numbers, one for each "
                        f"operator, but has the shape {array.shape} and the type {array.dtype}"
                    )
                values[name] = np.broadcast_to(array, len(labels))
        columns = {"operator": [" ".join(label.split()) for label in labels]}
        return cls(source, columns, np.arange(len(labels)), unit="entry", values=values)

    def __contains__(self, column: str) -> bool:
        return column in self.columns or column in self.values

    def __len__(self) -> int:
        return len(self.lines)

    def using(self, name: str, column: str) -> "Table":
        """With the unused column `name` in use as `column`."""
        unused = dict(self.unused)
        cells = unused.pop(name)
        if isinstance(cells, list):
            columns = self.columns | {column: list(map(str.strip, cells))}
            return replace(self, columns=columns, unused=unused)
        return replace(self, values=self.values | {column: cells}, unused=unused)

    def with_values(self, **columns: Tensor) -> "Table":
        return replace(self, values=self.values | columns)

    def take(self, rows: Ints) -> "Table":
        def chosen(cells: list[str]) -> list[str]:
            return [cells[row] for row in rows.tolist()]

        return replace(
            self,
            columns={name: chosen(cells) for name, cells in self.columns.items()},
            lines=self.lines[rows],
            values={name: values[rows] for name, values in self.values.items()},
            unused={
                name: chosen(cells) if isinstance(cells, list) else cells[rows]
                for name, cells in self.unused.items()
            },
        )

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def refuse(self, faulty: Mask, column: str, cause: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            cell = self.values[column][row] if column in self.values else self.columns[column][row]
            fault = "is missing" if cell == "" else f"{shown(str(cell))} {cause}"
            raise self.error(row, f"the {column} {fault}")

    @contextmanager
    def locating(self, rows: Ints | None = None) -> Iterator[None]:
        """Give an operator's error its line; `rows` is each operator's row, if not its index."""
        try:
            yield
        except OperatorError as error:
            row = error.index if rows is None else int(rows[error.index])
            raise self.error(row, str(error)) from None

    def numbers(self, column: str, counting: bool = False) -> Floats:
        """A column of finite real numbers. In a `counting` column, 1.000 may mean a thousand."""
        values = self.values.get(column)
        if values is None:
            try:
                values = numbers_in(self.columns[column], self.delimiter, counting)
            except AmbiguousMark as fault:
                raise self.error(
                    fault.row,
                    f"in the {column} {shown(self.columns[column][fault.row])}, '{fault.mark}' may "
                    "mark decimals or thousands; write it without a thousands separator, or with "
                    "another number of decimals",
                ) from None
        self.refuse(~np.isfinite(values), column, "is not a finite number")
        if np.iscomplexobj(values):
            # Means may all vanish, but their rounding is that of numbers near 1.
            scale = max(abs(values.real).max(), float(column == "mean"))
            unreal = abs(values.imag) > IMAGINARY_ROUNDING * scale
            self.refuse(unreal, column, "is not real: its imaginary part is more than rounding")
        return np.array(values.real, dtype=float)


def parse_table(
    source: str,
    lines: list[str],
    layouts: Layouts,
    optional: Sequence[str] = (),
    may_be_blank: Sequence[str] = (),
) -> Table:
    """The columns of the first of `layouts` that the header has, and any `optional` ones."""
    above, delimiter, written = find_header(source, lines, layouts)
    names = [name.lower() for name in written]
    layout = next(layout for layout in layouts if set(layout) <= set(names))
    wanted = [*layout, *(name for name in optional if name in names)]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{source}, line {above}: the column '{name}' stands twice")
    cells, numbers = split_rows(source, lines, above, delimiter, len(names))
    if not numbers:
        raise InputError(f"{source} has a header but no rows")
    columns = {n: list(map(str.strip, cells[names.index(n) :: len(names)])) for n in wanted}
    columns = {name: column for name, column in columns.items() if name in layout or any(column)}
    unused: dict[str, Column] = {}
    for place, name in enumerate(written):
        if names[place] not in wanted and any(map(str.strip, column := cells[place :: len(names)])):
            name = name or f"Unnamed: {place}"
            while name in unused:
                name += "."
            unused[name] = column
    table = Table(source, columns, np.array(numbers), delimiter, unused=unused)
    for name, column in columns.items():
        if name not in may_be_blank and not all(column):
            raise table.error(column.index(""), f"the {name} is missing")
    return table
