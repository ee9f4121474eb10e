"""The findings of docs/paper.md, on shorter streams and fewer trials."""

from functools import cache

import numpy as np
import pytest

from adaptree import DFT
from adaptree.paper import figures, settings, streams, theorems
from adaptree.paper.datasets import Datasets
from adaptree.paper.experiments import EXPERIMENTS, compare, write
from adaptree.paper.results import ExperimentPlan

PLAN = ExperimentPlan(Datasets(), rows=12_000, trials=2)
GENERATED = [name for name in EXPERIMENTS if name not in ("california", "table2")]


@cache
def outcome(name):
    return EXPERIMENTS[name](PLAN)


def errors(name, column="all rows"):
    return {row["method"]: row[column] for row in outcome(name).tables[name].records()}


@pytest.mark.parametrize("name", GENERATED)
def test_every_table_is_written_and_every_figure_is_labelled(name, tmp_path):
    paths = write(outcome(name), tmp_path)
    assert {f"{name}.csv", f"{name}.png"} <= {path.name for path in paths}
    assert all(path.stat().st_size > 100 for path in paths)
    for panels in outcome(name).figures.values():
        for axes in figures.draw(panels).axes:
            assert all([axes.get_title(), axes.get_xlabel(), axes.get_ylabel()])
            assert axes.get_legend() or not axes.lines


def test_the_experiments_are_seeded():
    assert EXPERIMENTS["henon"](PLAN).tables == outcome("henon").tables


def test_on_matched_partitions_dft_leads_with_weights_that_ctw_cannot_have():
    assert errors("matched")["OBR"] == pytest.approx(streams.NOISE_VARIANCE, rel=0.05)
    early = errors("matched", "first 1,000")
    assert early["DFT"] < 0.7 * min(early[m] for m in settings.MATCHED.rates if m != "DFT")
    total = outcome("matched").tables["matched-weights"].records()[-1]
    assert total["DFT"] > 2
    assert total["CTW"] == pytest.approx(1)


@pytest.mark.parametrize("name", ["mismatched", "overfitting"])
def test_dat_beats_the_papers_other_methods_and_fixed_trees_near_the_batch_fit(name):
    found = errors(name, "last tenth")
    assert min(settings.MISMATCHED.rates, key=found.get) == "DAT"
    assert [found["DFT"], found["CTW"]] == pytest.approx([found["OBR"]] * 2, rel=0.1)
    assert found["Forest"] < found["OBR"]


def test_the_volterra_filter_learns_the_henon_map_exactly():
    found = errors("henon", "last tenth")
    assert found["VF"] < 1e-4 < found["DAT"] < found["FNF"]


def test_errors_of_filters_that_need_scaled_data_are_scaled_back():
    X, y = streams.matched(500)
    small, large = (settings.squared_errors("VF", settings.MATCHED, X, k * y) for k in (1, 10))
    assert large == pytest.approx(100 * small)


def test_a_method_that_diverges_is_reported_as_such():
    wild = settings.Setting({"LF": 50.0}, fourier_order=1)
    found = compare("wild", "Wild", wild, [streams.matched(500)])
    assert found.tables["wild"].records()[-1]["all rows"] == "diverged"
    assert list(found.figures["wild"][0][0].curves) == ["Forest"]


def test_regret_is_against_least_squares_on_the_listed_partitions():
    X, y = streams.mismatched(300)
    predictions, estimates = theorems.trace(DFT(learning_rate=0.005, scale=False), X, y)
    outputs = estimates @ theorems.MEMBERS.T
    best = outputs @ np.linalg.lstsq(outputs, y)[0]
    expected = np.sum((predictions - y) ** 2 - (best - y) ** 2)
    assert theorems.measure_regret(predictions, estimates, y).regret == pytest.approx(expected)


def test_vaw_stays_under_its_bound():
    for panel in outcome("regret").figures["regret"][0]:
        assert (panel.curves["vaw"][1] <= panel.curves["bound for vaw"][1]).all()


def test_theorem_2_holds_within_a_tenth_and_so_roughly_does_its_excess():
    for row in outcome("steady-state").tables["steady-state"].records():
        assert row["measured"] == pytest.approx(row["formula"], rel=0.1)
        if "RLS" in row["nodes"]:
            assert row["measured"] - row["J*"] == pytest.approx(row["formula"] - row["J*"], rel=0.3)


def test_dat_is_within_five_per_cent_of_table_ii(data_dir):
    table = EXPERIMENTS["table2"](ExperimentPlan(Datasets(data_dir / "streams"))).tables["table2"]
    dat = {(row["data"], row["source"]): row["DAT"] for row in table.records()}
    for name in "kin8nm", "elevators", "bank32nh":
        assert dat[name, "here"] <= 1.05 * dat[name, "paper"]
