"""A clean table written again in each form that people save."""

import csv
import gzip
import io
from datetime import datetime

import openpyxl
import pyarrow
import pyarrow.parquet


def cells_of(text):
    return list(csv.reader(io.StringIO(text)))


def typed(cell):
    """As a spreadsheet takes it in."""
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            pass
    return cell or None


def as_text(rows, delimiter=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows(rows)
    return text.getvalue()


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([typed(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(path)
    return path


def _european(path, rows):
    rows = [[c.replace(".", ",") if isinstance(typed(c), float) else c for c in r] for r in rows]
    path.write_bytes(as_text([["Año 2026"], [], *rows], ";").encode("cp1252"))


def _untidy(path, rows):
    header, *body = rows
    rows = [["Export, March"], [f" {name.upper()} " for name in header], [""] * len(header)]
    rows += [[f" {cell} " for cell in row] for row in body]
    path.write_bytes(as_text(rows, "\t").encode("utf-16"))


def _parquet(path, rows):
    columns = {}
    for name, *cells in zip(*rows, strict=True):
        values = list(map(typed, cells))
        if name == "time" and cells[0].endswith("Z"):
            kind = pyarrow.timestamp("ns", "America/Bogota")
            columns[name] = pyarrow.array(map(datetime.fromisoformat, cells), kind)
        elif any(isinstance(value, str) for value in values):
            columns[name] = pyarrow.array(cells).dictionary_encode()
        else:
            columns[name] = pyarrow.array(values, pyarrow.float64())
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=7)


FORMS = {
    "european": _european,
    "untidy": _untidy,
    "gzip": lambda path, rows: path.write_bytes(
        gzip.compress(as_text(rows, quoting=csv.QUOTE_ALL).encode("utf-8-sig"))
    ),
    "xlsx": lambda path, rows: write_workbook(path, About=[["Ours"]], Data=[["Title"], [], *rows]),
    "parquet": _parquet,
}


def save_as(form, path):
    """In place: a file is known by its content, and not by its name."""
    FORMS[form](path, [row for row in cells_of(path.read_text("utf-8")) if row])
    return path
