import numpy as np
import pandas as pd
import pytest

from rollcast.data.read import read_panel
from rollcast.simulator import book
from rollcast.simulator.book import simulate


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_the_files_hold_the_simulated_book(cli, tmp_path, monkeypatch, file_format):
    monkeypatch.setattr(book, "BATCH", 25)
    printed = cli("simulate", "loans=60", "seed=3", f"format={file_format}", f"out={tmp_path}")
    assert "Simulated 60 loans" in printed
    expected = simulate(60, seed=3)
    panel = read_panel(tmp_path / f"loans.{file_format}")
    assert panel.simulated
    assert np.array_equal(panel.state, expected.panel().state)
    for name, values in expected.panel().numeric.items():
        np.testing.assert_array_equal(panel.numeric[name], values)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "macro.csv"), expected.macro)
    for name in ("baseline", "recession"):
        scenario = pd.read_csv(tmp_path / f"{name}.csv")
        assert scenario["date"][0] == "2020-01"
        pd.testing.assert_frame_equal(scenario, getattr(expected, name)("2019-12"))
    assert "loans=60 seed=3" in (tmp_path / "SIMULATED.txt").read_text()


@pytest.mark.parametrize("setting", ["loans=0", "seed=-1", "format=xlsx"])
def test_a_bad_setting_leaves_nothing_behind(refused, tmp_path, setting):
    assert setting in refused("simulate", setting, f"out={tmp_path / 'book'}")
    assert not (tmp_path / "book").exists()
