"""A progress bar for terminals and notebooks, which stays out of logs."""

import sys
import warnings
from typing import Any

from jaxdgp._devices import leads


def bar(wanted: bool, total: int, initial: int = 0) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # In a notebook without widgets, text does as well.
        from tqdm.auto import tqdm
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc="starting",
        total=total,
        initial=initial,
        disable=not (wanted and total > initial and watched and leads()),
        bar_format="{desc:<14} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, {remaining} left]",
        smoothing=0.1,  # The first sweep's time is mostly compilation, and is soon forgotten.
    )
