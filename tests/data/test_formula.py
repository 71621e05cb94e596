"""A constraint's text means what arithmetic says, and any other text is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdgp._data import formula

VALUES = {"a": 1.5, "wall_2": -0.25, "flow rate [kg/s]": 3.0, "é": 2.0, "lambda": 0.5}
KNOWN = dict.fromkeys(VALUES, ())
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# How tightly each binds. A sign binds less tightly than a power, as in mathematics.
LEVELS = {"+": 0, "-": 0, "*": 1, "/": 1, "sign": 2, "^": 3, "atom": 4}


def name(text, quote):
    return text if text.isidentifier() and quote == "'" else quote + text + quote


def bracketed(tree, least):
    text, _, level = tree
    return text if level >= least else f"({text})"


def joined(left, symbol, right, blank):
    """It has only the brackets that the rules of precedence need."""
    level = LEVELS[symbol]
    least = (4, 2) if symbol == "^" else (level, level + 1)
    text = blank.join([bracketed(left, least[0]), symbol, bracketed(right, least[1])])
    with np.errstate(all="ignore"):
        return text, OPERATIONS[symbol](left[1], right[1]), level


LEAVES = st.one_of(
    st.floats(0, 1e6).map(lambda value: (repr(value), value, 4)),
    st.builds(
        lambda key, quote: (name(key, quote), VALUES[key], 4),
        st.sampled_from(list(VALUES)),
        st.sampled_from("'\"`"),
    ),
)
TREES = st.recursive(
    LEAVES,
    lambda trees: st.one_of(
        st.builds(joined, trees, st.sampled_from("+-*/^"), trees, st.sampled_from(["", " "])),
        trees.map(lambda tree: ("-" + bracketed(tree, 2), -tree[1], 2)),
        trees.map(lambda tree: (f"abs({tree[0]})", abs(tree[1]), 4)),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", np.maximum(a[1], b[1]), 4), trees, trees),
    ),
    max_leaves=10,
)


@settings(max_examples=300)
@given(TREES, st.sampled_from(["<", "<=", "==", ">=", ">"]), TREES)
def test_a_printed_tree_is_read_back_with_its_value(left, relation, right):
    (found,) = formula.conditions(f"{left[0]} {relation} {right[0]}", KNOWN)
    sides = formula.evaluate(found, VALUES, compare=lambda *sides: sides)
    np.testing.assert_equal(sides, (left[1], relation, right[1]))


@settings(max_examples=300)
@given(st.text("ab1.e+-*/^()<=>'\", _[]:;\n²٣") | st.text())
def test_any_text_is_read_or_refused_in_words(text):
    try:
        found = formula.conditions(text, {})
    except ValueError as error:
        assert "cannot be read" in str(error)
    else:
        for each in found:
            values = dict.fromkeys(formula.names(each), 2.0)
            assert np.ndim(formula.evaluate(each, values)) == 0


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd() > 0",
        "a.real > 0",
        "[a for a in (1,)] > 0",
        "a if a else 1 > 0",
        "a > 0; a < 1",
        "a",
        "a <",
        "a + (a > 1) > 0",
        "a > 1 and a",
        "sqrt(a, a) > 0",
        "(" * 5000 + "a" + ")" * 5000 + " > 0",
        "-" * 5000 + "a > 0",
    ],
    ids=lambda text: text[:24],
)
def test_python_and_fragments_are_refused(text):
    with pytest.raises(ValueError, match="cannot be read"):
        formula.conditions(text, {})


def test_a_chain_is_two_comparisons_and_a_long_sum_needs_no_stack():
    each = formula.conditions("0 ≤ 2**3**2 - a < pi", KNOWN)
    sides = [formula.evaluate(own, VALUES, compare=lambda *sides: sides) for own in each]
    assert sides == [(0, "<=", 510.5), (510.5, "<", np.pi)]
    assert formula.evaluate(formula.quantity("+".join(["a"] * 5000), KNOWN), VALUES) == 7500


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("kind == 'fan'", [0, 1, 0]),
        ("kind != fan and n >= 2", [0, 0, 1]),
        ("kind in (fan, 'no air') or n == 1", [1, 1, 1]),
        ("not (n in (1, 3))", [0, 1, 0]),
        ("n not in (2) and not on", [0, 0, 1]),
        ("on", [1, 1, 0]),
    ],
)
def test_logic_and_levels(text, holds):
    known = {"kind": ("fan", "fins", "no air"), "n": (), "on": ("False", "True")}
    values = {"kind": np.array([1, 0, 2]), "n": np.array([1, 2, 3]), "on": np.array([1, 1, 0])}
    found = [formula.evaluate(own, values) for own in formula.conditions(text, known)]
    np.testing.assert_array_equal(np.all(found, axis=0), holds)


@pytest.mark.parametrize(
    ("text", "value"),
    [("min(db_*)", 1), ("mean(db_*, a)", 3), ("max(abs(db_* - 5))", 4), ("sum(a*db_2, a)", 15)],
)
def test_a_pattern_stands_for_the_names_that_it_matches(text, value):
    values = {"db_1": 1, "db_2": 2, "db_3": 4, "a": 5}
    assert formula.evaluate(formula.quantity(text, dict.fromkeys(values, ())), values) == value
