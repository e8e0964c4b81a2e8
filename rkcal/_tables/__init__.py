"""Input validation for data: whatever holds the user's numbers becomes a private float matrix, or is refused.

Throughout, `name` is how messages refer to the user's argument, such as "x" or "y".
"""

from rkcal._tables.containers import column_labels, select_columns
from rkcal._tables.pairing import pair_rows
from rkcal._tables.reading import index_as_inputs, read_inputs, read_numbers_or_times, read_table
from rkcal._tables.table import Table

__all__ = [
    "Table",
    "column_labels",
    "index_as_inputs",
    "pair_rows",
    "read_inputs",
    "read_numbers_or_times",
    "read_table",
    "select_columns",
]
