"""Tables as people and programs save them.

A file becomes text in `sources`, and lines of cells in `lines`. `grid` finds the runs among those,
`header` the names and units above them, and `table` gives the columns by name.
"""

from jaxdgp._cli.tables.table import Reading, Table
from jaxdgp._cli.tables.writing import as_csv, as_named

__all__ = ["Reading", "Table", "as_csv", "as_named"]
