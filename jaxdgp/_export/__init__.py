"""Writes a fit's prediction as code for other languages.

The prediction is traced into a program once. The writers know that program, and no model.
"""

from jaxdgp._export.files import Export, export

__all__ = ["Export", "export"]
