"""A campaign's report names runs as their folders do, and tells its goal even with no answer."""

import html
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from jaxdgp import campaign

pytestmark = pytest.mark.slow


def rows_of(page):
    """Each linked run's folder, and the cells of its row."""
    for folder, row in re.findall(r'<tr><td data-name="Run"><a href="(.*?)">(.*?)</tr>', page):
        yield folder, [re.sub("<.*?>", "", cell) for cell in row.split("</td>")]


def test_a_run_has_the_number_of_its_folder_whenever_it_ended(tmp_path):
    calls, is_overtaken = [], threading.Event()

    def simulator(x):
        calls.append(x)
        if len(calls) == 9:
            is_overtaken.set()
        if x is calls[0]:
            is_overtaken.wait(60)
        return {"f": (x["a"] - 0.4) ** 2 + x["b"], "g": x["a"] + x["b"]}

    start = pd.DataFrame({"a": [0.1, 0.9], "b": [0.9, 0.2], "f": [0.99, 0.45], "g": [1.0, 1.1]})
    more = {"start": start, "first_runs": 16, "options": {"layers": 1, "method": "map"}}

    def report(limit):
        with ThreadPoolExecutor(2) as executor:
            question = {"output": "f", "constraints": limit, "progress": False}
            bounds = {"a": (0, 1), "b": (0, 1)}
            campaign.run(simulator, bounds, 14, "minimize", tmp_path, executor, **more, **question)
        return html.unescape((tmp_path / "report.html").read_text())

    page = report("g >= 0.6")
    runs = pd.read_csv(tmp_path / "runs.csv").dropna(subset="run").set_index("run")
    assert not runs.index.is_monotonic_increasing
    assert "The goal is low f" in page and "<li>g >= 0.6</li>" in page
    assert "The study made 14 runs" in page and "from 2 earlier ones" in page
    (folder, best), *worst = rows_of(page)
    assert int(best[0]) == runs.f[runs.g >= 0.6].idxmin() and (tmp_path / folder).is_dir()
    assert len(worst) >= 6
    for folder, (number, observed, *_) in worst:
        assert folder == f"runs/{int(number):04}/"
        assert abs(runs.loc[int(number), ["f", "g"]] / float(observed) - 1).min() < 0.005

    with pytest.warns(UserWarning, match="ends with no answer"):
        page = report("g >= 50")
    assert "<li>g >= 50</li>" in page and "No design meets" in page and "0 of them met" in page
