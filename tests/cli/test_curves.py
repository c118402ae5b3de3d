"""A sweep's curves, in the table and in the picture."""

import csv

from depngram_torch.cli import curves

STAGES = {
    "order2": {"train": [9000.0, 80.0], "dev": [120.0, 130.0]},
    "order3": {"train": [40.0, None], "dev": [110.0, 100.0]},
}
METRICS = {"curves": STAGES, "chosen_iterations": {"order2": 1, "order3": 2}}


def test_each_order_has_its_own_plot_and_rows_on_one_log_scale(tmp_path, monkeypatch):
    drawn, draw = [], curves.draw
    monkeypatch.setattr(curves, "draw", lambda points: drawn.append(draw(points)) or drawn[0])
    assert curves.write_curves(tmp_path, [{"job": 0, "name": "order=3,a=$", "metrics": METRICS}])
    plots = {plot.get_title(): plot for plot in drawn[0].axes}
    assert {plot.get_yscale() for plot in plots.values()} == {"log"}
    low, high = plots["order 2, dev"].get_ylim()
    assert plots["order 3, dev"].get_ylim() == (low, high) and low < 100 < 130 < high < 9000
    assert plots["order 3, dev"].lines[0].get_xydata().tolist() == [[1, 110], [2, 100]]
    assert plots["order 2, train"].lines[0].get_xydata().tolist() == [[1, 9000], [2, 80]]
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert len(rows) == 7
    kept = [(row["stage"], row["iteration"], row["value"]) for row in rows if row["kept"] == "true"]
    assert kept == [("order2", "1", "120.0"), ("order3", "2", "100.0")]


def test_a_curve_shows_under_an_equal_one():
    points = [
        curves.Point(job, "", "order2", step, "dev", "perplexity", 9.0 - step, False)
        for job in (0, 1)
        for step in (1, 2)
    ]
    under, over = curves.draw(points).axes[0].lines
    assert under.get_linewidth() > over.get_linewidth()


def test_a_sweep_without_curves_removes_those_of_an_earlier_one(tmp_path):
    (tmp_path / "curves.csv").touch()
    assert not curves.write_curves(tmp_path, [{"job": 0, "name": "", "metrics": {}}])
    assert not list(tmp_path.iterdir())
