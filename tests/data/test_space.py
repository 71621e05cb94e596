"""What is said of the inputs is said once, and everything obeys it."""

import functools
import itertools
import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdgp
from jaxdgp import analysis, design
from jaxdgp._cli import main
from jaxdgp._data.ladders import Ladder
from jaxdgp._data.space import Space
from jaxdgp._decisions import space_filling
from jaxdgp.functions import latin_hypercube

MAP = {"method": "map", "progress": False}
E12 = [1.0, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]
# Each kind: its bounds, its other keywords, and an independent test of a value.
KINDS = {
    "plain": ((-1, 2), {}, lambda v: -1 <= v <= 2),
    "fixed": (3.5, {}, lambda v: v == 3.5),
    "log": ((1e-3, 10), {"log": True}, lambda v: 1e-3 <= v <= 10),
    "count": ((2, 6), {"integer": True}, lambda v: v in (2, 3, 4, 5, 6)),
    "step": ((0.25, 0.9), {"steps": 0.1}, lambda v: v in (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)),
    "odd": ((1, 7), {"steps": 2}, lambda v: v in (1, 3, 5, 7)),
    "list": (None, {"steps": [16, 8, 10, 12]}, lambda v: v in (8, 10, 12, 16)),
    "series": ((1, 9), {"steps": "E12"}, lambda v: v in E12),
    "angle": ((0, 360), {"periodic": 360}, lambda v: 0 <= v <= 360),
    "metal": (["tin", "iron", "zinc"], {}, lambda v: v in ("tin", "iron", "zinc")),
}
CONDITIONS = {
    None: lambda row: True,
    "mode == 'on'": lambda row: row["mode"] == "on",
    "mode != 'on' or base < 0.5": lambda row: row["mode"] != "on" or row["base"] < 0.5,
}
SPACES = st.lists(
    st.tuples(st.sampled_from(list(KINDS)), st.sampled_from(list(CONDITIONS))),
    min_size=1,
    max_size=3,
    unique_by=lambda pair: pair[0],
)


def keywords(chosen):
    found = {"bounds": {"mode": ["on", "off"], "base": (0, 1)}, "only_if": {}}
    for kind, condition in chosen:
        found["bounds"][kind], found["only_if"][kind] = KINDS[kind][0], condition
        for key, value in KINDS[kind][1].items():
            named = [*found.get(key, ()), kind]
            found[key] = named if value is True else found.get(key, {}) | {kind: value}
    return found


def assert_within(chosen, rows):
    names = ["mode", "base", *(kind for kind, _ in chosen)]
    for row in (dict(zip(names, own, strict=True)) for own in rows):
        assert row["mode"] in ("on", "off") and 0 <= row["base"] <= 1
        for kind, condition in chosen:
            assert KINDS[kind][2](row[kind]) if CONDITIONS[condition](row) else pd.isna(row[kind])


@settings(max_examples=60)
@given(SPACES, st.integers(2, 40), st.integers(0, 9))
def test_a_design_lies_in_its_space(chosen, runs, seed):
    found = space_filling.design(Space.of(**keywords(chosen)), runs, "base >= 0.1", seed)
    assert len(found) == runs and min(run["base"] for run in found) >= 0.1
    assert_within(chosen, [run.values() for run in found])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit")
@settings(max_examples=10)
@given(chosen=SPACES)
def test_every_answer_lies_in_the_space_that_a_file_gives_back(chosen, tmp_path_factory):
    declared = keywords(chosen)
    x = pd.DataFrame(space_filling.design(Space.of(**declared), 30))
    ranks = x.rank(pct=True).fillna(0.3)
    y = pd.DataFrame({"u": ((ranks - 0.4) ** 2).sum(axis=1), "v": -ranks.sum(axis=1)})
    fitted = jaxdgp.fit(x, y, **declared, **MAP)
    fitted.save(path := tmp_path_factory.mktemp("space") / "model.npz")
    posterior = jaxdgp.load(path)
    assert posterior._fit.runs.inputs.space == fitted._fit.runs.inputs.space
    assert Space.of(**posterior.space | {"bounds": declared["bounds"]}) == Space.of(**declared)
    assert_within(chosen, [analysis.optimum(posterior, output="u").x])
    assert_within(chosen, analysis.pareto(posterior, minimize=["u", "v"]).x)
    assert_within(chosen, more := design.suggest(posterior, 3, "minimize", output="u"))
    assert_within(chosen, design.suggest(posterior, 2))
    assert posterior.update(more, posterior.predict(more).mean).space == posterior.space


def test_the_series_have_the_standards_values():
    def sizes(name, low, high):
        return Ladder.within(name, 0, low, high).values.tolist()

    assert sizes("E6", 0.9e-9, 1e-8) == [1e-9, 1.5e-9, 2.2e-9, 3.3e-9, 4.7e-9, 6.8e-9, 1e-8]
    assert sizes("E24", 2700, 4700) == [2700, 3000, 3300, 3600, 3900, 4300, 4700]
    assert sizes("E96", 4.9, 5.3) == [4.99, 5.11, 5.23] and sizes("E192", 905, 935) == [
        909,
        920,
        931,
    ]


def test_an_optimum_is_the_best_on_the_steps_and_no_rounded_one():
    """In this narrow oblique valley, rounding the optimum gives a far worse design."""

    def cost(x):
        a, b = np.asarray(x).T
        return 30 * (b - 0.37 * a - 0.61) ** 2 + 0.02 * (a - 4.4) ** 2

    x = 9 * latin_hypercube(40, 2)
    ends, steps = [(0, 9), (0, 9)], {0: 1.5, 1: [0, 1, 2, 3, 4, 6, 9]}
    posterior = jaxdgp.fit(x, cost(x), bounds=ends, steps=steps, effort="quick")
    every = np.array([*itertools.product(1.5 * np.arange(7), steps[1])])
    best = every[cost(every).argmin()]
    assert best.tolist() != [4.5, 2] and analysis.optimum(posterior).x.tolist() == best.tolist()


def coolers(filler=np.nan):
    unit = latin_hypercube(40, 2)
    x = pd.DataFrame({"base": unit[:, 0], "cooling": np.resize(["fins", "fan"], 40)})
    x["fin_height"] = np.where(x.cooling == "fins", 20 + 30 * unit[:, 1], filler)
    x["fan_speed"] = np.where(x.cooling == "fan", 1000 + 2000 * unit[:, 1], filler)
    return x, np.asarray(cost_of_cooling(x))


def cost_of_cooling(x):
    fins = 5.2 + 2 * ((x["fin_height"] - 32) / 20) ** 2
    fan = 4.5 + 1.5 * ((x["fan_speed"] - 2200) / 1000) ** 2
    return np.where(x["cooling"] == "fins", fins, fan) + 3 * (x["base"] - 0.4) ** 2


ONLY_IF = {"fin_height": "cooling == 'fins'", "fan_speed": "cooling == 'fan'"}


@functools.cache
def cooler():
    return jaxdgp.fit(*coolers(), only_if=ONLY_IF, effort="quick")


@pytest.mark.parametrize("filler", [np.nan, 0, -999])
def test_blanks_or_zeros_that_follow_a_level_are_taken_for_a_condition(filler):
    with pytest.warns(UserWarning, match="so the fit takes it to apply only then"):
        posterior = jaxdgp.fit(*coolers(filler), effort="quick")
    assert posterior.space["only_if"] == ONLY_IF
    best = analysis.optimum(posterior)
    assert best.mean == pytest.approx(4.5, abs=0.01) and "does not apply" in str(best)
    np.testing.assert_allclose(best.x[[0, 2, 3]].astype(float), [0.4, np.nan, 2200], rtol=0.02)


def test_another_constant_is_refused_until_the_user_says_what_it_means():
    x, y = coolers(0)
    x["fan_speed"] = x.fan_speed.replace(0, 1500)
    said = {"fin_height": ONLY_IF["fin_height"]}
    with pytest.raises(ValueError, match="'fan_speed' is 1500 in every run, unless cooling == "):
        jaxdgp.fit(x, y, only_if=said, **MAP)
    posterior = jaxdgp.fit(x, y, only_if=said | {"fan_speed": "always"}, **MAP)
    assert not pd.isna(posterior.x[:, 3]).any()


def test_an_input_has_no_effect_where_it_does_not_apply(tmp_path):
    x = pd.DataFrame(
        {"base": 0.5, "cooling": "fan", "fin_height": [np.nan, 0, 1e9], "fan_speed": 2e3}
    )
    mean = cooler().predict(x).mean
    assert np.ptp(mean) == 0 and not cooler().gradient(x)[:, 2].any()
    coded = x.assign(cooling=0).to_numpy(float)
    np.testing.assert_allclose(cooler().as_function()(coded)[0], mean, rtol=1e-7)
    cooler().export(tmp_path / "cooler.py")
    exported = runpy.run_path(tmp_path / "cooler.py")
    np.testing.assert_allclose(exported["predict"](x.to_numpy())[0], mean, rtol=1e-6)
    assert not exported["outside"](x.to_numpy()).any()
    with pytest.raises(ValueError, match=r"column 'fan_speed'.*wherever it applies"):
        cooler().predict(x.assign(fan_speed=np.nan))


def test_indices_count_an_input_only_where_it_applies():
    unit = np.random.default_rng(0).random((400_000, 4))

    def truth(u):
        cooling = np.where(u[:, 1] < 0.5, "fins", "fan")
        x = {"fin_height": 20 + 30 * u[:, 2], "fan_speed": 1000 + 2000 * u[:, 3]}
        return cost_of_cooling(x | {"base": u[:, 0], "cooling": cooling})

    moved = [truth(np.where(np.arange(4) == j, unit[::-1], unit)) for j in range(4)]
    total = np.mean((moved - truth(unit)) ** 2, axis=1) / 2 / truth(unit).var()
    ranges = {"base": (0, 1), "fin_height": (20, 50), "fan_speed": (1000, 3000)}
    np.testing.assert_allclose(analysis.sobol(cooler(), ranges).total, total, atol=0.02)


def test_a_constraint_on_a_blank_asks_nothing_or_must_say_what_it_means():
    assert analysis.optimum(cooler(), constraints="fan_speed <= 1200").x[1] == "fins"
    assert analysis.optimum(cooler(), constraints="cooling != 'fan'").x[1] == "fins"
    with pytest.raises(ValueError, match=r"write: not \(cooling == 'fan'\) or fan_speed <= 4000"):
        analysis.optimum(cooler(), constraints="fan_speed <= 4000 * base")


def test_a_level_with_no_run_has_wide_error_bars_and_is_run_first():
    x = pd.DataFrame({"a": np.linspace(0, 1, 12), "metal": np.resize(["tin", "zinc"], 12)})
    y = np.sin(3 * x.a) + 0.01 * (x.metal == "tin")
    posterior = jaxdgp.fit(x, y, bounds={"metal": ["tin", "zinc", "iron"]}, **MAP)
    std = posterior.predict(pd.DataFrame({"a": 0.5, "metal": ["tin", "iron"]})).std
    assert std[0] < 0.05 * y.std() < 0.9 * y.std() < std[1]
    assert design.suggest(posterior, 2, "minimize")[0, 1] == "iron"
    more = pd.DataFrame({"a": [0.5], "metal": "iron"})
    assert posterior.update(more, [3.0]).predict(more).mean == pytest.approx(3, abs=0.05)


def test_an_input_that_no_run_has_changed_is_named_or_has_wide_error_bars():
    x, new = pd.DataFrame({"a": np.linspace(0, 1, 9), "b": 2.0}), [[0.5, 2], [0.5, 3]]
    with pytest.warns(UserWarning, match="'b' was constant in the runs"):
        jaxdgp.fit(x, x.a**2, **MAP).predict(new)
    std = jaxdgp.fit(x, x.a**2, bounds={"b": (2, 3)}, **MAP).predict(new).std
    assert 20 * std[0] < 0.9 * np.std(x.a**2) < std[1]


def test_a_logarithmic_input_varies_evenly_in_its_logarithm():
    x = pd.DataFrame({"r": np.linspace(1, 100, 15)})
    posterior = jaxdgp.fit(x, np.log10(x.r), log="r", **MAP)
    assert analysis.distribution(posterior).mean == pytest.approx(1, abs=0.01)
    assert jaxdgp.plot.fit(posterior).get_xscale() == "log"


def test_sensitivity_states_the_share_that_is_noise():
    x = np.linspace(0, 1, 200)
    errors = np.random.default_rng(0).normal(size=200) * x.std()
    found = analysis.sobol(jaxdgp.fit(x, x + errors, **MAP))
    assert found.noise == pytest.approx(errors.var() / (errors.var() + x.var()), abs=0.08)
    assert f"Noise causes {found.noise:.0%}" in str(found)
    assert "Noise" not in str(analysis.sobol(jaxdgp.fit(x, x**2, **MAP)))


def test_a_column_of_seeds_is_no_input():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"a": np.repeat(np.linspace(0, 1, 8), 3), "Seed": rng.integers(2**31, size=24)}
    )
    y = x.a + 0.1 * rng.normal(size=24)
    with pytest.warns(UserWarning, match="'Seed' holds the seeds"):
        assert "24 runs at 8 points" in str(jaxdgp.fit(x, y, **MAP))
    for declared in ({"integer": "Seed"}, {"integer": [1]}, {"bounds": [(0, 1), (0, 2**31)]}):
        assert jaxdgp.fit(x, y, **declared, **MAP).x.shape == (24, 2)
    assert jaxdgp.fit(x.assign(Seed=[100, 200, 300] * 8), y, **MAP).x.shape == (24, 2)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"steps": {"a": "E25"}}, "or one of E3, E6"),
        ({"steps": {"a": -1}}, "a positive step"),
        ({"steps": {"a": [5, 6]}}, "holds none of that input's steps"),
        ({"steps": {"a": "E12"}}, "only positive sizes"),
        ({"steps": {"kind": 1}}, "which is a category"),
        ({"steps": {"a": 0.5}, "integer": "a"}, "its steps are not"),
        ({"log": "a"}, "only if its bounds are positive"),
        ({"only_if": {"a": "kind == 'r'"}}, "one of the levels 'p', 'q'"),
        ({"only_if": {"a": "c > 1"}}, "must compare inputs"),
        ({"only_if": {"a": "kind == p", "kind": "a > 0.5"}}, "depend on itself"),
    ],
)
def test_declarations_that_cannot_hold_are_refused(more, message):
    with pytest.raises(ValueError, match=message):
        Space.of({"a": (0, 1), "kind": ["p", "q"]}, **more)


def test_the_shell_reads_the_same_declarations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = ["--steps", "fin_height=5", "--log", "fan_speed", "--only-if"]
    flags += [f"{name}={condition}" for name, condition in ONLY_IF.items()]
    bounds = ["base=0:1", "cooling=fins,fan", "fin_height=20:50", "fan_speed=1000:3000"]
    assert not main(["design", *bounds, "-n", "30", "-o", "runs.csv", *flags])
    runs = pd.read_csv("runs.csv")
    assert (runs.fan_speed.isna() == (runs.cooling == "fins")).all()
    runs.assign(response=cost_of_cooling(runs)).to_csv("runs.csv", index=False)
    assert not main(["fit", "runs.csv", "-o", "m.npz", "--effort", "quick", *flags])
    assert not main(["optimum", "m.npz", "--bounds", "cooling=fins", "-o", "best.csv"])
    assert not main(["predict", "m.npz", "best.csv", "-o", "again.csv"])
    best, again = pd.read_csv("best.csv").iloc[0], pd.read_csv("again.csv").iloc[0]
    assert best.fin_height == 30 and np.isnan(best.fan_speed)
    assert again["mean"] == pytest.approx(best["mean"], rel=1e-6)


def campaign(folder, bounds, runs, **more):
    def simulator(x):
        return (x["a"] - 0.3) ** 2 + x.get("b", 0) - "ABCDEFGH".index(x["m"])

    arguments = simulator, bounds, runs, "minimize", folder, ThreadPoolExecutor(1)
    jaxdgp.campaign.run(*arguments, options={"method": "map"}, progress=False, **more)
    return pd.read_csv(folder / "runs.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit")
def test_the_study_rules_a_campaign(tmp_path):
    campaign(tmp_path, {"a": (0, 1), "b": 0.5, "m": ["A", "B", "H"]}, 6)
    later = campaign(tmp_path, {"a": (0, 1), "b": 0.6, "m": ["A", "B", "C"]}, 10)[6:]
    assert set(later.b) == {0.6} and later.m.iloc[0] == "C" and "H" not in set(later.m)
    many = campaign(tmp_path / "many", {"a": (0, 1), "m": list("ABCDEFGH")}, 12, first_runs=4)
    assert len(many) == 12 and set(many.m) == set("ABCDEFGH")
