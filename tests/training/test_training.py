import copy
import json
import warnings

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from networks import prepared, scrambled, small_book
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rollcast
from rollcast.features.inputs import BatchBuilder
from rollcast.forecast.forecaster import MovePredictor
from rollcast.report.training_logs import TrainingLogs
from rollcast.run.settings import RunSettings, TrainerSettings
from rollcast.training import sampling
from rollcast.training.calibration import FrozenLogits, calibrate
from rollcast.training.fit import fit
from rollcast.training.sampling import MoveSample

QUICK = {"model": {"members": 2, "encoder_width": 16}, "challengers": []}


def train(book_folder, epochs=3, **options):
    files = book_folder / "loans.csv", book_folder / "macro.csv"
    trainer = {"max_epochs": epochs, "batch_size": 1024, "progress": False}
    return rollcast.train(*files, trainer=trainer, **QUICK | options)


def assert_same_weights(first, second):
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)


@pytest.fixture(scope="module")
def unbroken(book_folder):
    return train(book_folder)


def test_the_seed_decides_the_result(book_folder, unbroken):
    assert_same_weights(train(book_folder), unbroken)
    assert train(book_folder, seed=1).history != unbroken.history


class Killed(BaseException):
    pass


def test_a_killed_run_resumes_to_the_same_weights(book_folder, unbroken, tmp_path, monkeypatch):
    started = []

    def note_step(self, trainer, *_):
        started.append(trainer.current_epoch)
        if dying and started.count(2) == 3:
            raise Killed

    monkeypatch.setattr(TrainingLogs, "on_train_batch_start", note_step)
    dying = True
    with pytest.raises(Killed):
        train(book_folder, out=tmp_path / "run")
    with pytest.raises(rollcast.InputError, match="unfinished run"):
        rollcast.load(tmp_path / "run")
    with pytest.raises(rollcast.InputError, match="differs in seed"):
        train(book_folder, seed=5, out=tmp_path / "run")
    marker = json.loads((tmp_path / "run/unfinished.json").read_bytes())
    del marker["data"]["vanished"]  # as a release that lacked the setting would have left it
    (tmp_path / "run/unfinished.json").write_text(json.dumps(marker))
    dying, started = False, []
    resumed = train(book_folder, out=tmp_path / "run")
    assert set(started) == {2}
    assert resumed.history == unbroken.history
    assert_same_weights(rollcast.load(tmp_path / "run"), unbroken)


def test_training_stops_early_and_keeps_the_best_weights():
    class Snapshots(L.Callback):
        def on_validation_epoch_start(self, trainer, module):
            seen.append(copy.deepcopy(module.model.encoder.state_dict()))

    hopeless = TrainerSettings(max_epochs=30, patience=1, learning_rate=0.3, progress=False)
    run, seen = prepared(settings=RunSettings(trainer=hopeless), members=1), []
    kept = fit(run, callbacks=[Snapshots()])[0].encoder.state_dict()
    losses = [figures["nll/all_origins"] for figures in run.module.history]
    assert len(seen) == len(losses) < 30
    assert min(losses) < losses[-1]
    torch.testing.assert_close(kept, seen[np.argmin(losses)], rtol=0, atol=0)
    assert not torch.equal(kept["out.weight"], seen[-1]["out.weight"])


def test_calibration_recovers_a_known_temperature_and_level():
    (panel, macro), network = small_book(), scrambled()
    network.head.queries.data *= 15
    moves = np.tile(panel.moves(), 2)
    sample = MoveSample(moves, moves, np.ones(len(moves), np.float32))
    economy = network.economy(macro)
    scored = FrozenLogits(
        network, economy, BatchBuilder(network.features, 12, panel, macro), sample
    )
    # Outcomes in exact proportion to a hotter network's, with more defaults, replace the real ones.
    truth = (scored.rows.double() / 1.2 + 0.7 * torch.eye(7)[4]).softmax(-1)
    scored.rows, scored.start, scored.allowed = (
        values.repeat_interleave(7, dim=0) for values in (scored.rows, scored.start, scored.allowed)
    )
    scored.end, scored.weights = torch.arange(7).repeat(len(moves)), 50 * truth.flatten()
    scored.observed = (
        torch.zeros(4, 7).double().index_put_((scored.start, scored.end), scored.weights, True)
    )
    scored.shifts = scored.shifts.repeat_interleave(7, dim=0)
    assert scored.fit_temperature() == pytest.approx(1.2, abs=0.01)
    level, _ = scored.fit_level(1.2)
    assert float(level[3, 4] - level[3, 3]) == pytest.approx(0.7, abs=0.02)


def test_after_calibration_each_move_is_as_frequent_as_it_was(monkeypatch):
    monkeypatch.setattr(FrozenLogits, "fit_temperature", lambda _: 1.4)
    monkeypatch.setattr(sampling, "FEWEST_QUIET", 10**9)
    module, data, *_ = prepared(settings=RunSettings(trainer=TrainerSettings(earlier_origins=0)))
    (panel, macro), network = small_book(), module.model.eval()
    calibrate(network, macro, data)
    moves = np.union1d(data.split.train, data.split.validation)
    moves = moves[panel.state[moves] == 0]
    predicted = np.exp(MovePredictor(network, panel, macro)(moves)).sum(0)
    observed = np.bincount(panel.state[moves + 1], minlength=7)
    assert network.head.temperature == 1.4
    np.testing.assert_allclose(predicted, observed, rtol=0.01, atol=10)


def test_the_loss_weighs_each_move():
    module, data, *_ = prepared()
    moves = data.split.train[:: len(data.split.train) // 300]
    batch = module.model.moves(data.batch_builder.batch(moves, moves), module.economy)
    module.trained, module.batches = torch.zeros(()), 0
    weights = 1 + 9 * (batch.start == batch.end)
    losses = -module.eval().model.log_probs(batch)[0, range(len(moves)), batch.end]
    found = module.training_step((batch, weights)) - module.penalty(module.model)
    torch.testing.assert_close(found, (losses * weights).mean())


def test_what_happens_in_the_test_months_reaches_no_fitted_model():
    book = rollcast.simulate(200)
    loans = book.loans.astype({"state": str, "date": str})
    worse = loans["state"].mask((loans["date"] >= "2015-01") & (loans["state"] == "dpd30"), "dpd90")
    options = QUICK | {"split": {"test_from": "2015-01"}, "trainer": {"max_epochs": 1}}
    first, second = (rollcast.train(t, **options) for t in (loans, loans.assign(state=worse)))
    assert_same_weights(first, second)
    assert np.array_equal(first.challengers["cohort"].base, second.challengers["cohort"].base)


def test_a_set_temperature_is_stored_and_can_be_overridden(book_folder, unbroken):
    assert unbroken.temperature != 1
    assert train(book_folder, epochs=0, model={"temperature": 1.5}).temperature == 1.5
    usual, hot = (
        rollcast.score(unbroken, book_folder / "loans.csv", horizon=12, temperature=temperature)
        for temperature in (None, 2.0)
    )
    assert hot.overview["pd_12m"].item() > 2 * usual.overview["pd_12m"].item()


def test_a_series_that_was_trained_on_as_a_loan_feature_stays_one(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")  # which must not disturb training either
    book = rollcast.simulate(150)
    loans = book.loans.merge(book.macro[["date", "unemployment"]])
    late_prices = book.macro.loc[book.macro["date"] >= loans["date"].min(), ["date", "hpi"]]
    with pytest.warns(rollcast.RollcastWarning) as caught:
        run = rollcast.train(loans, late_prices, trainer={"max_epochs": 1}, **QUICK)
    by_code = {getattr(w.message, "code", None): str(w.message) for w in caught}
    assert "under a year of hpi" in by_code["short_macro_history"]
    with warnings.catch_warnings(action="ignore", category=rollcast.RollcastWarning):
        given, remembered = (rollcast.score(run, loans, m, horizon=6) for m in (late_prices, None))
    pd.testing.assert_frame_equal(given.loans, remembered.loans)


def test_a_saved_run_predicts_the_same_without_its_checkpoint(unbroken, tmp_path):
    unbroken.save(tmp_path / "run")
    assert {path.suffix for path in tmp_path.rglob("*.*")} == {".json", ".safetensors", ".yaml"}
    moves = unbroken.panel.moves()[:500]
    saved, kept = (
        MovePredictor(run.model, unbroken.panel, run.macro)(moves)
        for run in (rollcast.load(tmp_path / "run"), unbroken)
    )
    assert np.array_equal(saved, kept)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_checkpoint_cannot_run_code(book_folder, tmp_path):
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    (tmp_path / "run/unfinished.json").write_text("{}")
    torch.save({"rollcast": Trap(tmp_path / "sprung")}, tmp_path / "run/checkpoints/last.ckpt")
    with pytest.raises(rollcast.InputError, match="damaged"):
        train(book_folder, out=tmp_path / "run")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.renders
def test_tensorboard_shows_the_model_beside_the_cohort(run_folder):
    model, cohort = (
        EventAccumulator(str(run_folder / "tensorboard" / name)).Reload()
        for name in ("model", "cohort")
    )
    assert {"nll/one_month", "nll_by_state/performing"} <= set(cohort.Tags()["scalars"])
    logged = [event.value for event in model.Scalars("nll/one_month")]
    assert logged == pytest.approx([f["nll/one_month"] for f in rollcast.load(run_folder).history])
    assert set(model.Tags()["images"]) == {
        "plots/cycle",
        "plots/matrices",
        "plots/pd_curves",
        "plots/macro_attention",
    }
    assert model.PluginTagToContent("hparams")


def test_a_rating_scale_without_features_trains_and_scores():
    rng, grades = np.random.default_rng(0), np.array(["A", "B", "D"])
    truth = np.array([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1], [0, 0, 1]])
    states = [rng.integers(2, size=3000)]
    for _ in range(5):
        states.append((rng.random((3000, 1)) > truth.cumsum(1)[states[-1]]).sum(1))
    years = np.repeat(np.arange(2010, 2016), 3000).astype(str)
    frame = pd.DataFrame({"loan_id": np.tile(np.arange(3000), 6), "date": years})
    frame["state"] = grades[np.concatenate(states)]
    data = {"states": list(grades), "default": "D", "period": 12}
    run = rollcast.train(frame, data=data, trainer={"max_epochs": 2}, **QUICK)
    by_grade = rollcast.score(run, frame, horizon=36).loans.groupby("state")
    assert by_grade["pd_12m"].mean().tolist() == pytest.approx(truth[:2, 2], rel=0.25)
    three_years = np.linalg.matrix_power(truth, 3)[:2, 2]
    assert by_grade["pd_horizon"].mean().tolist() == pytest.approx(three_years, rel=0.2)
    with_terms = rollcast.score(
        run, frame.assign(remaining_term=36 + 12 * (2015 - years.astype(int)))
    ).loans.groupby("state")
    assert with_terms["pd_lifetime"].mean().tolist() == pytest.approx(
        by_grade["pd_horizon"].mean().tolist()
    )
