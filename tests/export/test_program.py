"""A traced program gives what JAX gives, in every language."""

import json
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported import compiled, through
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from jaxdgp._export.program import interpreter, tracing
from jaxdgp._export.writers import c, javascript
from jaxdgp.vecchia import _linalg

RNG = np.random.default_rng(0)
X, TABLE = RNG.normal(size=(5, 6)), RNG.normal(size=(4, 7, 6))


def nearest(x):
    values, places = lax.top_k(-jnp.sum((TABLE - x[None]) ** 2, axis=2), 3)
    return values, jax.vmap(lambda rows, own: rows[own])(jnp.asarray(TABLE), places)


def factors(x):
    k = jnp.exp(-jnp.sum((TABLE[:, :, None] - TABLE[:, None]) ** 2 * x[None, None] ** 2, axis=3))
    lower = _linalg.cholesky(k + np.eye(7)[None])
    return lower, _linalg.cho_solve(lower, jnp.asarray(TABLE))


def loops(x):
    def outer(pair, rows):
        inner = lax.map(lambda row: jnp.sin(row * pair[0]) + jnp.sort(row)[::-1], rows)
        return (pair[1], pair[0] + inner.sum(axis=0)), inner

    return lax.scan(outer, (x[0], 2 * x[0]), TABLE, reverse=True)


def lookups(x):
    place = (3 * x[0, 0]).astype(int)
    return (
        jnp.take(jnp.asarray(TABLE[0]), place[None] + np.arange(6), axis=0, fill_value=9.0),
        lax.dynamic_slice_in_dim(x[0], place, 2),
        x.at[:, np.array([4, 1])].add(x[:, :2]).at[0, 0].set(3),
        (place // 2, place % 3, x.argmin(), (x.reshape(2, 3) > 0).any(axis=0)),
    )


FUNCTIONS = {
    "arithmetic": lambda x: (
        (special.erfc(3 * x), special.erf(x), jax.nn.silu(x), jnp.hypot(x, 2), jnp.tanh(x) ** -3),
        (
            x.round(),
            x.clip(-0.5, 0.3),
            jnp.sign(x),
            jnp.isfinite(jnp.log(x)),
            1.0 * (x > 0) + (x < 1),
        ),
        lax.cond(x[0, 0] > 0, jnp.cos, jnp.expm1, x),
    ),
    "shapes": lambda x: (
        jnp.einsum("abc,dc->bda", TABLE, x).reshape(2, 14)[:, 1::3],
        jnp.pad(jnp.stack([x, -x]).cumsum(axis=2), 1, constant_values=2).prod(axis=0),
        jnp.broadcast_to(x, (3, 6)).sum() + x[:, :0].sum(),
    ),
    "sorting": lambda x: jnp.sort(TABLE[0] * x, axis=0),
    "nearest": nearest,
    "factors": factors,
    "loops": loops,
    "lookups": lookups,
}


def traced(function):
    return tracing.trace(lambda x: {"predict": function(x)}, 6)


def by_jax(function):
    return np.array(
        [np.hstack([*map(np.ravel, jax.tree.leaves(function(jnp.asarray(x[None]))))]) for x in X]
    )


@pytest.fixture(scope="module")
def case():
    def every(x):
        return [function(x) for function in FUNCTIONS.values()]

    return traced(every), by_jax(jax.jit(every))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_interpreter_agrees_with_jax(name):
    program = traced(FUNCTIONS[name])
    found = interpreter.run(program.routines["predict"], program.constants, X)
    np.testing.assert_allclose(found, by_jax(jax.jit(FUNCTIONS[name])), rtol=1e-10, atol=1e-12)


def test_c_agrees_with_jax_and_stays_in_its_memory_whatever_the_point(case, tmp_path):
    program, wanted = case
    (tmp_path / "main.c").write_text(f"""#include <math.h>
#include <stdio.h>
static const double c[] = {{{c.numbers(program.constants.tolist())}}};
{c.routines(program)}
int main(void) {{
  double x[6], w[{program.work}];
  while (fread(x, sizeof x, 1, stdin)) predict_steps(x, w), fwrite(w, 8, {wanted.shape[1]}, stdout);
}}""")
    wild = np.outer([np.nan, np.inf, -1e300], np.ones(6))
    found = through(compiled(tmp_path, "main.c"), np.vstack([X, wild]))
    np.testing.assert_allclose(found[: len(X)], wanted, rtol=1e-10, atol=1e-12)


def test_the_exponential_in_c_is_right_to_rounding(tmp_path):
    (tmp_path / "main.c").write_text(f"""#include <math.h>
#include <stdio.h>
{c.template("exponential.c").template}
int main(void) {{
  for (double a; fread(&a, 8, 1, stdin); fwrite(&a, 8, 1, stdout)) a = exponential(a);
}}""")
    a = np.append(np.linspace(-700, 709, 50_001), [-np.inf, -1e300, 1e300, np.inf, np.nan, 0])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(through(compiled(tmp_path, "main.c"), a)[:, 0], np.exp(a), 5e-16)


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
def test_javascript_agrees_with_jax(case):
    program, wanted = case
    script = f"""{javascript.source(program)}
const {{ predict }} = surrogate({json.dumps(program.constants.tolist())});
console.log(JSON.stringify({X.tolist()}.map((x) => [...predict(x)])));"""
    found = json.loads(subprocess.check_output(["node"], input=script.encode()))
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@given(
    st.permutations(range(3)),
    st.sampled_from([(24,), (2, 12), (4, 3, 2), (6, 1, 4), (3, 8)]),
    st.booleans(),
)
def test_any_reshape_of_a_view_keeps_the_order(order, shape, repeats):
    def function(x):
        cube = x[0, :2, None, None] * np.arange(1.0, 13).reshape(1, 3, 4)
        cube = jnp.broadcast_to(cube[:, :1], cube.shape) if repeats else cube[::-1]
        return cube.transpose(order).reshape(shape).T

    program = traced(function)
    found = interpreter.run(program.routines["predict"], program.constants, X)
    np.testing.assert_allclose(found, by_jax(function))


def test_what_no_result_needs_is_left_out():
    program = traced(lambda x: (x + 1, jnp.sum(TABLE * x[None]))[0])
    assert len(program.constants) == 1


def test_an_unknown_operation_is_named():
    with pytest.raises(NotImplementedError, match="sort"):
        traced(jnp.argsort)
