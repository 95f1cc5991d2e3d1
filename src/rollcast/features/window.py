"""The raw rows up to each forecast origin, cut from a panel and put on a device.

Everything is taken from the origin's row and earlier ones, so nothing later can leak in.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.settings import CONTRACT
from rollcast.devices import CPU, free_memory, put
from rollcast.features.columns import FittedColumns

MEMORY = 60  # rows that the arrears summaries look back over
RESIDENT_SHARE = 0.25  # of a GPU's free memory, which a panel may take


class Window(NamedTuple):
    """Each field is [origins, rows], from the origin backwards. Static columns have one row."""

    is_own: Tensor  # false before the loan's first row, where the other fields mean nothing
    state: Tensor
    month: Tensor
    numeric: dict[str, Tensor]
    labels: dict[str, Tensor]  # as the panel codes them
    first_month: Tensor  # [origins]
    region: Tensor  # [origins]


class WindowCutter:
    """Cuts windows of `length` rows on the host, or on the device once the panel is kept there."""

    def __init__(
        self, panel: Panel, regions: np.ndarray, columns: FittedColumns, length: int
    ) -> None:
        self.panel, self.length, self.home = panel, length, CPU
        # A change needs the row before the oldest one too.
        self.spans = dict.fromkeys(CONTRACT, 1) | {
            **{c.name: length + 1 if c.changing else 1 for c in columns.numeric},
            **{c.name: length if c.changing else 1 for c in columns.text},
            "balance": length + 1,
        }
        self.table: dict[str, Any] = {
            "state": panel.state,
            "month": panel.month,
            "region": regions,
            "numeric": {name: v for name, v in panel.numeric.items() if name in self.spans},
            "labels": {c.name: panel.categorical[c.name].codes for c in columns.text},
        }

    def keep_on(self, device: torch.device) -> None:
        """Move the panel to `device` if it fits, so that only row numbers travel from then on."""
        size = sum(values.nbytes for values in tree_leaves(self.table))
        if device.type == "cuda" and size > RESIDENT_SHARE * free_memory(device):
            return
        if device != self.home:
            # Not through pinned memory, which PyTorch would never give back.
            self.table = tree_map(lambda v: torch.tensor(v, device=device), self.table)
            self.home = device

    def cut(self, origins: np.ndarray, device: torch.device) -> Window:
        panel, table, length = self.panel, self.table, self.length
        starts = panel.offsets[panel.loan_of(origins)]
        depth = (origins - starts) * (length > 1)  # a history of 1 hides the past altogether
        back: Any = np.arange(max(min(MEMORY, depth.max() + 1), length + 1))
        last: Any = origins
        if self.home.type != "cpu":
            last, starts, depth, back = (put(v, self.home) for v in (last, starts, depth, back))
        rows = (last[:, None] - back).clip(min=0)

        def read(columns: dict[str, Any]) -> dict[str, Any]:
            return {name: values[rows[:, : self.spans[name]]] for name, values in columns.items()}

        window = Window(
            back <= depth[:, None],
            table["state"][rows],
            table["month"][rows[:, :length]],
            read(table["numeric"]),
            read(table["labels"]),
            table["month"][starts],
            table["region"][last],
        )
        return tree_map(lambda values: put(values, device), window)
