"""Tables as people and programs save them.

A file becomes text in `sources` and `workbook`, and lines of cells in `lines` and `tecplot`. `grid`
finds the runs among those, `header` the names and units above them, and `declared` checks their
counts. `table` gives the columns by name, `kinds` says what each is meant as, and `cells` reads it.
"""

from jaxdgp._cli.tables.opening import Reading
from jaxdgp._cli.tables.table import Table

__all__ = ["Reading", "Table"]
