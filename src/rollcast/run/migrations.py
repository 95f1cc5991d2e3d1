"""Reading the runs of earlier releases. Each step brings run.json one format on."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rollcast.errors import InputError
from rollcast.markov.discrete.counts import COHORT_PRIOR

FORMAT = 3
# How format 1 read the names of states. Its networks were trained under this reading.
_ARREARS = re.compile(r"dpd|late|arrear|delinq|past.?due|overdue|forecl|(?<!\d)(30|60|90)", re.I)
_PAYOFF = re.compile(r"prepa|paid|payoff|repa|refinanc|redeem", re.I)


def settings_hash(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, default=str).encode()).hexdigest()[:16]


def migrate(index: dict[str, Any], folder: Path) -> None:
    if index["format"] == 1:
        _spell_out_states(index["states"])
        index["schema"]["is_literal"] = True
        index["provenance"] |= {
            "settings_hash": settings_hash(index["settings"]),
            "saw_default": _saw_default(index, folder),
        }
        index["settings"]["trainer"]["half_life"] = 0
    if index["format"] in (1, 2):
        is_literal = index["schema"].pop("is_literal")
        index["schema"]["rules"] = dict.fromkeys(
            ("days_reach_all_states", "screens_wide_columns"), not is_literal
        )
    elif index["format"] != FORMAT:
        raise InputError(
            f"The run in {folder} has format {index['format']}, and this version of rollcast reads "
            f"formats up to {FORMAT}. Upgrade rollcast."
        )


def _spell_out_states(states: dict[str, Any]) -> None:
    first, *worse = (name for name in states["names"] if name not in states["absorbing"])
    states["days_late"], days = {first: 0}, 0
    for name in worse:
        if days or _ARREARS.search(name):
            number = re.search(r"\d{2,3}", name)
            days = max(int(number[0]) if number else 0, 30, days)
        states["days_late"][name] = days
    exits = states["absorbing"]
    states["payoffs"] = [n for n in exits if _PAYOFF.search(n) and "unpaid" not in n.lower()]


def _saw_default(index: dict[str, Any], folder: Path) -> bool:
    """Format 1 kept no counts, but its cohort matrix tells.

    A move that was never seen has the chance prior / (moves + priors). Only if that holds for
    default in every row do the moves that it implies add up to those that were trained on.
    """
    states = index["states"]
    if states["default"] is None or "cohort" not in index["challengers"]:
        return states["default"] is not None
    cohort = json.loads((folder / "challengers/cohort/challenger.json").read_bytes())
    rows = np.array(cohort["base"][0])[: len(states["days_late"])]
    # A row in which default is forbidden gives its size by its rarest move instead.
    chances = rows[:, states["names"].index(states["default"])]
    chances = np.where(chances > 0, chances, np.where(rows > 0, rows, 1).min(1))
    implied = (COHORT_PRIOR / chances - COHORT_PRIOR * (rows > 0).sum(1)).sum()
    return bool(abs(implied - index["provenance"]["moves"]["train"]) > COHORT_PRIOR)


def migrate_checkpoint(checkpoint: dict[str, Any]) -> None:
    """An unfinished run of format 1 held the network three times: trained, averaged and best."""
    if "kept" in checkpoint["rollcast"]:
        return

    def part(old: str, new: str) -> dict[str, Any]:
        weights = checkpoint["state_dict"].items()
        return {new + name.removeprefix(old): v for name, v in weights if name.startswith(old)}

    checkpoint["rollcast"]["kept"] = {"weights": part("best.", "")}
    checkpoint["current_model_state"] = part("model.", "model.")
    checkpoint["state_dict"] = part("average.", "model.")
    checkpoint["averaging_state"] = {"n_averaged": torch.tensor(checkpoint["global_step"] + 1)}
