"""Small books and networks for tests."""

import functools
from dataclasses import replace

import numpy as np
import torch

from rollcast.data.loans.panel import Category
from rollcast.data.loans.splits import SplitSettings, split_moves
from rollcast.data.macro.extension import extend, long_run_means
from rollcast.features.inputs import BatchBuilder
from rollcast.model.settings import ModelSettings
from rollcast.run.settings import RunSettings
from rollcast.simulator.book import simulate
from rollcast.training.fit import prepare

AS_OF = 12 * 2009 + 5


@functools.cache
def small_book():
    """A simulated panel, and its economy run on far enough for any loan's life."""
    book = simulate(300, seed=1)
    macro = book.economy()
    return book.panel(), extend(
        macro, macro.end + 900, long_run_means(macro, macro.start, macro.end)
    )


def prepared(panel=None, macro=..., settings=None, **model):
    panel = panel or small_book()[0]
    macro = small_book()[1] if macro is ... else macro
    settings = replace(settings or RunSettings(), model=ModelSettings(**model))
    return prepare(panel, macro, split_moves(panel, SplitSettings("2015-01")), settings)


def scrambled(panel=None, macro=..., settings=None, **model):
    """A network with every weight moved, since a fresh one ignores its inputs."""
    network = prepared(panel, macro, settings, **model).module.model.eval()
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data += 0.06 * torch.randn(parameter.shape, generator=generator)
    return network


def live_rows(panel, month=AS_OF):
    return np.flatnonzero((panel.month == month) & (panel.state < len(panel.space.transient)))


@torch.no_grad()
def plain_matrices(network, panel, macro, origins, months):
    """[loans, months, K, K] from the plain forward pass."""
    batch_builder = BatchBuilder(network.features, network.settings.history, panel, macro)
    inputs = batch_builder.history(origins), batch_builder.contract(origins)
    economy = network.economy(macro)
    aheads = (torch.full((len(origins),), month) for month in range(months))
    return torch.stack([network.matrices(*inputs, ahead, economy) for ahead in aheads], dim=1)


def shifted(macro, after, **changes):
    """The path with rates moved by points, and indices by percent, after a month."""
    values = macro.values.copy()
    for name, change in changes.items():
        later = values[:, after + 1 - macro.start :, macro.names.index(name)]
        later += later * change / 100 if name in macro.indices else change
    return replace(macro, values=values)


def regional(panel, macro):
    worse = shifted(macro, 12 * 2003, unemployment=2, hpi=-10)
    values = np.concatenate([macro.values, worse.values])
    area = Category(panel.loan_of(np.arange(panel.rows)) % 2, ("east", "west"))
    return (
        replace(panel, categorical=panel.categorical | {"area": area}),
        replace(macro, values=values, regions=area.labels, region_column="area"),
    )
