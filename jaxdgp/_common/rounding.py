"""How finely numbers were rounded when they were saved."""

from typing import Any

import numpy as np

_MOST_DIGITS = 7  # Single precision keeps about so many.


def last_place(values: Any) -> np.ndarray:
    """The value of a unit in each number's last digit. A zero may be anything rounded."""
    sizes = np.abs(np.nan_to_num(values))
    leading = 10.0 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    place = leading * 10.0 ** (1 - _MOST_DIGITS)
    for digits in reversed(range(_MOST_DIGITS - 1)):
        unit = leading * 10.0**-digits
        is_round = np.isclose(np.round(sizes / unit) * unit, sizes, rtol=1e-12, atol=0)
        place = np.where(is_round, unit, place)
    return place
