"""The arguments of Lightning's Trainer, its loggers and its callbacks."""

import inspect

import lightning as L
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rollcast
from rollcast.run.saved import best_validation
from rollcast.run.settings import RESERVED, TrainerSettings

BOOK = rollcast.simulate(120)
TINY = "experiment=quick", "simulated_loans=120", "trainer.max_epochs=1"


class Watcher(L.Callback):
    def __init__(self):
        self.batches, self.norms = 0, []

    def on_train_batch_end(self, trainer, module, *_):
        self.batches, self.trainer = self.batches + 1, trainer
        self.strict = torch.are_deterministic_algorithms_enabled()
        self.norms.append(torch.cat([p.grad.flatten() for p in module.parameters()]).norm())


def train(callbacks=(), out=None, logger=None, **trainer):
    watcher = Watcher()
    run = rollcast.train(
        BOOK.loans,
        BOOK.macro,
        model={"members": 1, "encoder_width": 8},
        trainer={"max_epochs": 2, "batch_size": 512, "progress": False} | trainer,
        challengers=[],
        callbacks=[watcher, *callbacks],
        logger=logger,
        out=out,
    )
    return run, watcher


@pytest.fixture(scope="module")
def usual():
    return train()[1]


def test_gradients_are_clipped(usual):
    limit = float(min(usual.norms)) / 10
    assert max(train(gradient_clip_val=limit)[1].norms) <= limit * 1.001


def test_gradients_are_accumulated(usual):
    _, watcher = train(accumulate_grad_batches=4)
    assert watcher.batches == usual.batches
    assert watcher.trainer.global_step == 2 * -(-usual.batches // 8)


@pytest.mark.parametrize(
    ("settings", "batches"),
    [
        ({"limit_train_batches": 2, "check_val_every_n_epoch": 5}, 4),
        ({"max_steps": 5}, 5),
        ({"limit_train_batches": 3}, 6),
    ],
)
def test_limits_end_training_with_a_validated_run(settings, batches, tmp_path):
    _, watcher = train(out=tmp_path, **settings)
    assert watcher.batches == batches
    assert len(rollcast.load(tmp_path).history) > 1


def test_a_time_limit_is_announced(usual):
    with pytest.warns(rollcast.RollcastWarning, match="max_time ended training"):
        assert train(max_time={"seconds": 0.001})[1].batches < 2 < usual.batches


def test_deterministic_holds_during_training_only(usual):
    assert train(deterministic=True)[1].strict
    assert not usual.strict
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_trial_takes_one_batch_and_saves_nothing(tmp_path, cli):
    with pytest.warns(rollcast.RollcastWarning, match="must not be used"):
        assert train(fast_dev_run=True, out=tmp_path / "run")[1].batches == 1
    cli("train", *TINY, "trainer.fast_dev_run=true", f"out={tmp_path}/run")
    assert not list(tmp_path.iterdir())


def test_a_profile_is_taken():
    _, watcher = train(profiler="simple", devices="auto")
    assert "training_step" in watcher.trainer.profiler.summary()


@pytest.mark.parametrize("name", RESERVED)
def test_what_would_break_the_method_is_refused_by_name(name, refused):
    assert RESERVED[name] in refused("train", f"+trainer.{name}=1", "out=x")
    with pytest.raises(rollcast.InputError, match=f"trainer.{name} cannot be set"):
        rollcast.train(BOOK.loans, trainer={name: 1})


def test_every_argument_of_the_trainer_is_taken_or_refused():
    arguments = set(inspect.signature(L.Trainer).parameters)
    assert arguments <= {*vars(TrainerSettings()), *RESERVED}


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("trainer.devices=999", "Ask for fewer"),
        ("trainer.devices=0", "1 or more"),
        ("trainer.num_nodes=2", "MASTER_ADDR"),
        ("trainer.max_time=soon", "00:01:30:00"),
        ("logger=wandb", "csv"),
    ],
)
def test_what_cannot_run_gets_one_message(setting, words, refused, tmp_path, monkeypatch):
    monkeypatch.delenv("MASTER_PORT", raising=False)
    assert words in refused("train", *TINY, setting, f"out={tmp_path}/run")
    assert not list(tmp_path.iterdir())


def test_the_csv_logger(cli, tmp_path):
    cli("train", *TINY, "logger=csv", f"out={tmp_path}")
    logged = pd.read_csv(tmp_path / "csv/metrics.csv")
    history = pd.DataFrame(rollcast.load(tmp_path).history)
    assert logged["nll/one_month"].tolist() == pytest.approx(history["nll/one_month"].tolist())
    assert logged["cohort/nll/one_month"].notna().all()
    assert not (tmp_path / "tensorboard").exists()


def test_the_users_own_logger_and_callbacks(tmp_path):
    best = ModelCheckpoint(tmp_path / "mine", monitor="nll/one_month")
    hooks, logger = [best, LearningRateMonitor("epoch")], CSVLogger(tmp_path / "logs")
    run, _ = train(hooks, tmp_path / "run", logger)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["nll/one_month"].count() == len(run.history)
    assert logged.filter(like="lr-").notna().any(axis=None)
    assert best.best_model_score == pytest.approx(min(f["nll/one_month"] for f in run.history[1:]))
    assert "lightning" not in (tmp_path / "run/run.json").read_text().lower()


@pytest.mark.renders
def test_the_last_picture_is_of_the_kept_epoch(tmp_path):
    run, _ = train(out=tmp_path, max_epochs=30, patience=2, learning_rate=0.05)
    kept = run.history.index(best_validation(run.history))
    events = EventAccumulator(str(tmp_path / "tensorboard/model")).Reload()
    assert kept < len(run.history) - 1
    assert {events.Images(tag)[-1].step for tag in events.Tags()["images"]} == {kept}
