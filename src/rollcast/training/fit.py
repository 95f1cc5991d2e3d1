"""From a panel and its split to a trained, calibrated network."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.repayment import Repayment
from rollcast.data.loans.splits import Split
from rollcast.data.macro.exceptional import bridged, choose_periods, is_exceptional
from rollcast.data.macro.extension import extend, long_run_means
from rollcast.data.macro.series import Macro, no_macro, require, until
from rollcast.devices import choose_devices, own_device
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.features.cycle import Cycle
from rollcast.features.economy import lookahead
from rollcast.features.inputs import BatchBuilder, Features, phase_counts
from rollcast.forecast.residuals import Residuals
from rollcast.model.transformer import TransitionTransformer
from rollcast.processes import placement, process_counts, quiet_lightning
from rollcast.run.migrations import NOTHING_PINNED, Pinned
from rollcast.run.saved import MONITOR, Run
from rollcast.run.settings import RunSettings
from rollcast.training.calibration import calibrate, start_at_cohort
from rollcast.training.callbacks import EpochBar, LastCheckpoint, MovingAverage
from rollcast.training.cycle import ExceptionalEffects, industry_prior, with_period_effects
from rollcast.training.data_module import MoveData
from rollcast.training.inheritance import EPOCH_SHARE, inherited_network
from rollcast.training.module import Penalty, TransitionModule
from rollcast.training.resume import CHECKPOINT
from rollcast.training.sampling import MoveSample, MoveSampler

SCALING_MOVES = 200_000


class Prepared(NamedTuple):
    """An untrained module and its data. Bad input has been refused by now."""

    module: TransitionModule
    data: MoveData
    months: tuple[int, int]  # in which the first and the last training move start
    macro: Macro | None
    macro_means: dict[str, float]
    seen: Macro  # the path that the network is trained on
    has_cycle: bool


def prepare(
    panel: Panel,
    macro: Macro | None,
    split: Split,
    run: RunSettings,
    parent: Run | None = None,
    pinned: Pinned = NOTHING_PINNED,
) -> Prepared:
    """Fit scaling and vocabularies on the training rows, and start at their cohort matrix.

    With a `parent`, all of that and the weights are the parent's.
    """
    model_settings, settings, seed = run.model, run.trainer, run.seed
    if not 0 <= seed < 2**63:
        raise InputError(f"seed={seed} must lie between 0 and 2⁶³.")
    devices = choose_devices(settings.accelerator, settings.devices)
    if math.prod(process_counts(len(devices), settings.nodes)) == 1 and settings.strategy != "auto":
        message = f"trainer.strategy={settings.strategy} has no effect here: there is one process."
        warn("unused_setting", message, "Leave it out.")
    starts = [panel.month[moves] for moves in (split.train, split.validation)]
    first, last = int(min(map(np.min, starts))), int(max(map(np.max, starts)))
    given, months = macro, np.unique(np.concatenate(starts))
    exceptional = (
        choose_periods(run.macro, months, panel.calendar, macro is not None)
        if pinned.has_cycle
        else []
    )
    if macro is not None:
        require(macro, first, last)
    cycle = industry_prior(Cycle(exceptional), run.macro, macro, starts[0])
    means: dict[str, float] = {}
    if macro is None:
        macro = no_macro(first, last)
    else:
        # Even whole-path attention must not see the test months.
        macro = bridged(until(macro, last), exceptional, last + 1)
        means = long_run_means(macro, first, last)
        macro = extend(macro, last + lookahead(model_settings.whole_path), means)

    counts = phase_counts(panel, split.train, run.data.maturity_window)
    rng = np.random.default_rng([seed, 0])
    sample = MoveSampler(panel, split.train, SCALING_MOVES).draw(rng, settings.earlier_origins)
    features = Features.fit(
        panel,
        split.train,
        np.sort(sample.moves),
        macro,
        run.macro.signs,
        run.data.maturity_window,
        cycle,
    )
    features = replace(
        features,
        drivers=[replace(driver, **pinned.driver) for driver in features.drivers],
        terms=replace(features.terms, **pinned.terms),
        repayment=Repayment(**run.schedule),
    )
    if parent is None:
        model = _untrained(panel, macro, features, sample, run)
        start_at_cohort(model, counts)
    else:
        model = inherited_network(parent, run, features)
    batch_builder = BatchBuilder(model.features, model_settings.history, panel, macro)
    is_on_gpu = devices[0].type == "cuda" and pinned.batch_grows_on_gpu
    data = MoveData(batch_builder, split, settings, seed, EPOCH_SHARE if parent else 1, is_on_gpu)
    # The parent's moves count towards weakening the priors, or they would undo what it learnt.
    count_scale = max(parent.provenance.moves_learnt / len(split.train), 1) if parent else 1
    penalty = Penalty(count_scale * counts.sum(0)[: model.head.shape[0]], settings.lasso)
    effects = (
        ExceptionalEffects(cycle, macro, len(split.train))
        if is_exceptional(months, exceptional).any()
        else None
    )
    module = TransitionModule(
        model, model.economy(macro), settings, seed, penalty, data.growth, effects
    )
    return Prepared(module, data, (first, last), given, means, macro, pinned.has_cycle)


def _untrained(
    panel: Panel, macro: Macro, features: Features, sample: MoveSample, run: RunSettings
) -> TransitionTransformer:
    economy = features.economy(macro, run.model.macro_window, run.model.whole_path)
    batch_builder = BatchBuilder(features, run.model.history, panel, macro)
    contract = batch_builder.contract(sample.origins)
    ahead = torch.from_numpy(panel.month[sample.moves] - panel.month[sample.origins]).long()

    torch.manual_seed(run.seed)
    model = TransitionTransformer(panel.space, features, batch_builder.widths(economy), run.model)
    model.fit_scales(contract, ahead, economy)
    return model


def fit(
    prepared: Prepared,
    folder: Path | None = None,
    callbacks: Sequence[L.Callback] = (),
    loggers: Sequence[Logger] = (),
) -> tuple[TransitionTransformer, Residuals] | None:
    """Train, going on from the checkpoint in `folder` if there is one.

    Of several processes, only the first gets the network and its monthly residuals.
    """
    module, data = prepared.module, prepared.data
    settings = module.settings
    devices = choose_devices(settings.accelerator, settings.devices)
    device = own_device(devices)
    early_stopping = EarlyStopping(
        MONITOR, patience=settings.patience, check_on_train_epoch_end=False
    )
    hooks = [MovingAverage(module, device), early_stopping]
    if settings.progress and not any(isinstance(hook, ProgressBar) for hook in callbacks):
        hooks.append(EpochBar())
    checkpoint = folder / CHECKPOINT if folder and settings.enable_checkpointing else None
    if checkpoint:
        hooks.append(LastCheckpoint(checkpoint))
    hooks += callbacks
    resumed = checkpoint if checkpoint and checkpoint.exists() else None
    is_distributed = math.prod(process_counts(len(devices), settings.nodes)) > 1
    with quiet_lightning(), _translating_errors(), _restoring_torch_flags():
        trainer = L.Trainer(
            **placement(devices, settings.nodes),
            **settings.for_lightning(),
            strategy=DDPStrategy(find_unused_parameters=True) if is_distributed else "auto",
            max_epochs=data.epochs,
            callbacks=hooks,
            logger=list(loggers) or False,
            default_root_dir=folder,
            num_sanity_val_steps=0 if resumed else -1,
            use_distributed_sampler=False,
            enable_checkpointing=any(isinstance(hook, Checkpoint) for hook in hooks),
            enable_progress_bar=any(isinstance(hook, ProgressBar) for hook in hooks),
            enable_model_summary=settings.enable_model_summary,
            enable_autolog_hparams=False,
        )
        trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
        if not trainer.is_global_zero:
            return None
        steps, planned = trainer.global_step, trainer.estimated_stepping_batches
        if settings.max_time and steps < planned and not early_stopping.stopped_epoch:
            warn(
                "training_timed_out",
                f"trainer.max_time ended training after {steps:,} of {planned:,.0f} steps. The "
                "best weights so far were kept.",
                "Allow more time to train in full.",
            )
        model = module.kept_network().to(device)
        residuals = calibrate(model, prepared.seen, data)
        if prepared.has_cycle:
            cycle = with_period_effects(model.features.cycle, residuals)
            model.features = replace(model.features, cycle=cycle)
        return model, residuals


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses these settings: {error}") from None
    except SystemExit as stop:  # which is what Lightning makes of Ctrl-C
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _restoring_torch_flags() -> Iterator[None]:
    """A Trainer leaves `deterministic` and `benchmark` set for the whole program."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        torch.backends.cudnn.benchmark = benchmark
