"""Properties of reading a panel, in memory and out of core."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from rollcast.data import read
from rollcast.data.loans.prepare import assemble, cache, grouping
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import panel_frame, read_panel
from rollcast.errors import InputError, RollcastWarning
from rollcast.states import LOAN_STATES

ODD_NAME = 'x\'; "y" ../z'


def untidy_book(seed, loans=40):
    """With gaps, unknown states, rows after the end and duplicates."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        [(str(loan), f"2015-{month:02d}") for loan in range(loans) for month in range(1, 13)],
        columns=["loan_id", "date"],
    )
    shares = [0.6, 0.1, 0.1, 0.05, 0.03, 0.03, 0.02, 0.07]
    frame["state"] = random.choice([*LOAN_STATES.names, None], len(frame), p=shares)
    frame["balance"] = random.uniform(0, 1e5, len(frame)).round(2)
    frame[ODD_NAME] = random.choice([1.5, -2, np.nan], len(frame))
    frame["kind"] = random.choice(["é", "b, c", None], len(frame))
    frame = frame.sample(frac=0.9, random_state=seed).sort_index()
    return pd.concat([frame, frame.sample(9, random_state=seed)])


def on_disk(tmp_path, **settings):
    return DataSettings(cache=str(tmp_path / "cache"), cache_above_mb=0, **settings)


def entries(tmp_path):
    return [path for path in (tmp_path / "cache").iterdir() if path.is_dir()]


@pytest.fixture
def path(tmp_path):
    untidy_book(0).to_csv(tmp_path / "loans.csv", index=False)
    return tmp_path / "loans.csv"


@pytest.mark.parametrize("seed", range(3))
def test_moves_and_audit_match_a_plain_loop(seed):
    frame = untidy_book(seed)
    moves, used = Counter(), 0
    for _, rows in frame.drop_duplicates().dropna(subset="state").groupby("loan_id"):
        history = []
        for date, state in sorted(zip(rows["date"], rows["state"], strict=True)):
            history.append((int(date[5:]), state))
            if state in LOAN_STATES.absorbing:
                break
        used += len(history)
        moves.update((a, b) for (t, a), (u, b) in pairwise(history) if u == t + 1)
    panel = read_panel(frame)
    names = np.array(panel.space.names)[panel.state]
    assert Counter(zip(names[panel.moves()], names[panel.moves() + 1], strict=True)) == moves
    audit = panel.audit.to_dict()
    assert (audit["rows_read"], audit["rows_used"]) == (len(frame), used)
    assert sum(audit["set_aside"].values()) == len(frame) - used


@pytest.mark.parametrize("seed", range(3))
def test_order_splitting_blocks_and_storage_change_nothing(seed, tmp_path, monkeypatch):
    frame = untidy_book(seed)
    expected = read_panel(frame)
    monkeypatch.setattr(assemble, "BLOCK_CELLS", 500)
    monkeypatch.setattr(grouping, "RUNS_AT_ONCE", 37)
    (folder := tmp_path / "parts").mkdir()
    shuffled = frame.sample(frac=1, random_state=seed)
    shuffled[:100].to_csv(folder / "a.csv.gz", index=False)
    shuffled[100:150].iloc[:, ::-1].to_csv(folder / "b.txt", index=False, sep=";", decimal=",")
    shuffled[150:200].to_excel(folder / "c.xlsx", index=False)
    shuffled[200:].to_parquet(folder / "d.parquet")
    for settings in (None, on_disk(tmp_path)):
        panel = read_panel(folder, settings)
        pd.testing.assert_frame_equal(panel_frame(panel), panel_frame(expected))
        np.testing.assert_array_equal(panel.ended, expected.ended)
        assert panel.fingerprint == expected.fingerprint
        assert panel.audit.to_dict() == expected.audit.to_dict()
    assert isinstance(panel.month.base, np.memmap)


@pytest.mark.filterwarnings("ignore::rollcast.errors.RollcastWarning")
@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet", "xlsx"])
def test_mutated_files_give_a_panel_or_a_message(kind, tmp_path):
    frame, path = untidy_book(1, loans=2), tmp_path / f"loans.{kind}"
    {"parquet": frame.to_parquet, "xlsx": frame.to_excel}.get(kind, frame.to_csv)(path, index=False)
    sound, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    scraps = [b"", b",", b";", b'"', b"\n", b"\r", b"\0", b"\xff", b"-", b"9" * 45, b"e", b" "]
    for _ in range(60 if kind == "csv" else 20):
        at, scrap = random.integers(len(sound)), scraps[random.integers(len(scraps))]
        path.write_bytes(sound[:at] + scrap + sound[at + random.choice([0, 1, 1, 9, 9999]) :])
        try:
            panel = read_panel(path)
            assert panel.audit.rows_used == np.sum((panel.state >= 0) & ~panel.ended)
        except InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused


def test_a_prepared_panel_is_reused_until_inputs_or_settings_change(path, tmp_path, monkeypatch):
    calls, prepare = [], read._prepare
    monkeypatch.setattr(read, "_prepare", lambda *given: calls.append(1) or prepare(*given))
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(read_panel, [path] * 2, [on_disk(tmp_path)] * 2)
    assert (len(calls), first.fingerprint) == (1, second.fingerprint)

    untidy_book(1).to_csv(path, index=False)
    assert read_panel(path, on_disk(tmp_path)).fingerprint != first.fingerprint
    assert len(entries(tmp_path)) == 1
    read_panel(path, on_disk(tmp_path, default_at=90))
    monkeypatch.setattr(cache, "FORMAT_VERSION", 0)
    read_panel(path, on_disk(tmp_path))
    assert len(calls) == 4


@pytest.mark.parametrize("lost", [cache.INDEX, "1.npy", "loans.arrow"])
def test_an_unfinished_or_damaged_entry_is_prepared_again(path, tmp_path, lost):
    expected = panel_frame(read_panel(path, on_disk(tmp_path)))
    file = entries(tmp_path)[0] / lost
    half = file.read_bytes()[: file.stat().st_size // 2]
    file.unlink()
    file.write_bytes(half)
    pd.testing.assert_frame_equal(panel_frame(read_panel(path, on_disk(tmp_path))), expected)


def test_warnings_are_repeated_on_reuse_and_failures_leave_nothing(path, tmp_path):
    untidy_book(0).assign(opened="2010-01-31").to_csv(path, index=False)
    with pytest.raises(InputError):
        read_panel(path, on_disk(tmp_path, ignore=["typo"]))
    assert not entries(tmp_path)
    for _ in range(2):
        with pytest.warns(RollcastWarning, match="opened holds dates"):
            read_panel(path, on_disk(tmp_path))
