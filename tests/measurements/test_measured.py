"""Every form of measurements means the same, and wrong ones are refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._measurements import reading

NAMES = ["lift", "drag", "heat"]
INPUTS = Inputs.of(np.arange(8.0).reshape(4, 2), ("speed", "roughness"))
OUTPUTS = Outputs.of(np.arange(12.0).reshape(4, 3), tuple(NAMES), flat=False)


def read(measured, sd=None, covariance=None, at=None):
    return reading.read(INPUTS, OUTPUTS, measured, sd, covariance, at)


def facts(found):
    speeds = found.settings[0][found.experiments]
    return sorted(zip(found.outputs, speeds, found.values, found.variances.round(9), strict=True))


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_all_forms_give_the_same_measurements(seed, rows):
    rng = np.random.default_rng(seed)
    values, sd = rng.normal(size=(rows, 3)), rng.uniform(1, 2, (rows, 3))
    values.ravel()[1:][rng.random(3 * rows - 1) < 0.3] = np.nan
    speed, order = rng.integers(3, size=rows) * 1.0, rng.permutation(NAMES).tolist()
    wide, errors = pd.DataFrame(values, columns=NAMES), pd.DataFrame(sd, columns=NAMES)
    columns = NAMES * rows, speed.repeat(3), values.ravel(), sd.ravel()
    long = pd.DataFrame(dict(zip(["output", "speed", "value", "sd"], columns, strict=True)))
    kept = long.dropna()
    truth = sorted(
        zip(
            map(NAMES.index, kept.output),
            kept.speed,
            kept.value,
            kept.sd.pow(2).round(9),
            strict=True,
        )
    )
    for found in (
        read(values, sd, at={"speed": speed}),
        read(wide[order], errors, at=pd.DataFrame({"speed": speed})),
        read(wide[order].join(errors.add_prefix("sd_")).assign(speed=speed)),
        read(wide.to_dict("list"), covariance=np.diag(sd.ravel() ** 2), at={0: speed}),
        read(long.sample(frac=1, random_state=seed)),
    ):
        assert facts(found) == truth
        assert len(set(zip(found.outputs, found.experiments, strict=True))) == len(found)


def test_settings_and_errors_follow_their_row_labels():
    table = pd.DataFrame({"speed": [1.0, 2, 3], "lift": [5.0, 4, 6], "drag": [9.0, 8, 7]})
    outputs, sd = table[["lift", "drag"]], table[["lift", "drag"]] / 10
    truth = facts(read(outputs, sd, at=table[["speed"]]))
    apart = {"lift": table.lift, "drag": table.drag.sort_values()}
    for found in (
        read(outputs, sd[::-1], at=table[["speed"]][::-1]),
        read(apart, {name: own / 10 for name, own in apart.items()}, at={0: table.speed[::-1]}),
    ):
        assert facts(found) == truth


def test_a_covariance_is_matched_by_its_names():
    matrix = pd.DataFrame([[4, 1, 0], [1, 9, 2], [0, 2, 16]], NAMES, NAMES)
    for each in (matrix, matrix.iloc[::-1], matrix.reset_index(), matrix.reset_index(drop=True)):
        found = read({"heat": 1, "drag": 2}, covariance=each)
        np.testing.assert_allclose(found.covariance, [[16, 2], [2, 9]])


TWO, THREE = {"lift": 1, "drag": 2}, [1, 2, 3]


@pytest.mark.parametrize(
    ("measured", "more", "words"),
    [
        ({"lyft": 1}, {}, "names 'lyft'"),
        ([1, 2], {}, "the fit has 3 outputs"),
        ({"lift": [1, 2], "drag": 1}, {}, "as many values"),
        ({"lift": np.nan}, {}, "no values"),
        ({"lift": "high"}, {}, "'high'"),
        (TWO, {"sd": {"lift": 1}}, "sd of 'drag' is missing"),
        (TWO, {"sd": -1}, "negative"),
        (TWO, {"sd": [1, 2, 3]}, "sd has shape"),
        (TWO, {"sd": 1, "covariance": np.eye(2)}, "not both"),
        (TWO, {"covariance": [1, 2]}, "square matrix"),
        (TWO, {"covariance": np.eye(3)}, "has 3 rows"),
        (TWO, {"covariance": [[1, 0.5], [0.2, 1]]}, "not symmetric, between 'lift' and 'drag'"),
        (TWO, {"covariance": [[1, 2], [2, 1]]}, "beyond 1"),
        (TWO, {"covariance": [[1, 0], [0, -1]]}, "not positive, for 'drag'"),
        (THREE, {"covariance": 1.9 * np.eye(3) - 0.9}, "not positive definite"),
        (TWO, {"covariance": pd.DataFrame(np.eye(2), columns=["lift", "x"])}, "no column 'drag'"),
        (TWO, {"at": {"sped": 1}}, "names 'sped'"),
        (TWO, {"at": [1, 2]}, "needs the inputs' names"),
        (TWO, {"at": {"speed": [1, 2]}}, "2 values, and there are 1 rows"),
        (TWO | {"speed": 1}, {"at": {"speed": 2}}, "Both measured and at"),
    ],
)
def test_what_cannot_be_right_is_refused(measured, more, words):
    with pytest.raises(ValueError, match=words):
        read(measured, **more)
