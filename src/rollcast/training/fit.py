"""From a panel and its split to a trained, calibrated network."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.splits import Split
from rollcast.data.macro.extension import extend, long_run_means
from rollcast.data.macro.series import Macro, no_macro, require, until
from rollcast.devices import choose_device
from rollcast.errors import InputError
from rollcast.features.counts import phase_counts
from rollcast.features.economy import lookahead
from rollcast.features.inputs import Features, Gatherer
from rollcast.model.transformer import TransitionTransformer
from rollcast.processes import cluster_plugins, process_counts, quiet_lightning
from rollcast.run.settings import RunSettings
from rollcast.training.calibration import calibrate, start_at_cohort
from rollcast.training.data_module import MoveData
from rollcast.training.module import MONITOR, TransitionModule
from rollcast.training.penalty import Penalty
from rollcast.training.progress import EpochBar
from rollcast.training.resume import CHECKPOINT
from rollcast.training.sampling import MoveSampler

SCALING_MOVES = 200_000


class Prepared(NamedTuple):
    """An untrained module and its data. Bad input has been refused by now."""

    module: TransitionModule
    data: MoveData
    months: tuple[int, int]  # in which the first and the last training move start
    macro: Macro | None
    macro_means: dict[str, float]


def prepare(panel: Panel, macro: Macro | None, split: Split, run: RunSettings) -> Prepared:
    """Fit scaling and vocabularies on the training rows, and start at their cohort matrix."""
    model_settings, settings, seed = run.model, run.trainer, run.seed
    if not 0 <= seed < 2**63:
        raise InputError(f"seed={seed} must lie between 0 and 2⁶³.")
    choose_device(settings.accelerator)
    starts = [panel.month[moves] for moves in (split.train, split.validation)]
    first, last = int(min(map(np.min, starts))), int(max(map(np.max, starts)))
    given = macro
    means: dict[str, float] = {}
    if macro is None:
        macro = no_macro(first, last)
    else:
        require(macro, first, last)
        # Even whole-path attention must not see the test months.
        macro, means = until(macro, last), long_run_means(macro, first, last)
        macro = extend(macro, last + lookahead(model_settings.whole_path), means)

    rng = np.random.default_rng([seed, 0])
    sample = MoveSampler(panel, split.train, SCALING_MOVES).draw(rng, settings.earlier_origins)
    features = Features.fit(
        panel, np.sort(sample.moves), macro, run.macro.signs, run.data.maturity_window
    )
    economy = features.economy(macro, model_settings.macro_window, model_settings.whole_path)
    gatherer = Gatherer(features, model_settings.history, panel, macro)
    contract = gatherer.contract(sample.origins)
    ahead = torch.from_numpy(panel.month[sample.moves] - panel.month[sample.origins]).long()

    torch.manual_seed(seed)
    model = TransitionTransformer(panel.space, features, gatherer.widths(economy), model_settings)
    model.fit_scales(contract, ahead, economy)
    counts = phase_counts(panel, split.train, run.data.maturity_window)
    start_at_cohort(model, counts)
    data = MoveData(gatherer, split, settings, seed)
    penalty = Penalty(counts.sum(0)[: model.head.shape[0]], settings.lasso)
    module = TransitionModule(model, economy, settings, data.steps, seed, penalty)
    return Prepared(module, data, (first, last), given, means)


def fit(
    prepared: Prepared, folder: Path | None = None, callbacks: Sequence[L.Callback] = ()
) -> TransitionTransformer | None:
    """Train, going on from the checkpoint in `folder` if there is one.

    Of several processes, only the first gets the network.
    """
    module, data = prepared.module, prepared.data
    settings = module.settings
    device = choose_device(settings.accelerator)
    hooks = [
        EarlyStopping(MONITOR, patience=settings.patience, check_on_train_epoch_end=False),
        *callbacks,
    ]
    if settings.progress:
        hooks.append(EpochBar())
    checkpoint = folder / CHECKPOINT if folder else None
    if checkpoint:
        hooks.append(
            ModelCheckpoint(
                checkpoint.parent,
                checkpoint.stem,
                save_on_train_epoch_end=True,
                enable_version_counter=False,
            )
        )
    resumed = checkpoint if checkpoint and checkpoint.exists() else None
    devices, nodes = process_counts(settings.devices, settings.nodes)
    with quiet_lightning():
        trainer = L.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and devices == 1 else devices,
            plugins=cluster_plugins(),
            num_nodes=nodes,
            strategy=DDPStrategy(find_unused_parameters=True) if devices * nodes > 1 else "auto",
            precision=settings.precision,  # type: ignore[arg-type]
            max_epochs=data.epochs,
            callbacks=hooks,
            logger=False,
            num_sanity_val_steps=0 if resumed else -1,
            use_distributed_sampler=False,
            enable_checkpointing=checkpoint is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
        except SystemExit as stop:  # which is what Lightning makes of Ctrl-C
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    if not trainer.is_global_zero:
        return None
    model = module.best.to(device).eval()
    calibrate(model, module.economy.to(device), data)
    return model
