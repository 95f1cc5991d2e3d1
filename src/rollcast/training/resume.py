"""Whether a folder is free for a run, or holds the unfinished start of this very run."""

import hashlib
import json
import pickle
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from rollcast.data.macro.series import Macro
from rollcast.errors import InputError
from rollcast.outputs import write_json
from rollcast.run.saved import DAMAGE, INDEX, UNFINISHED, refuse_occupied
from rollcast.run.settings import RunSettings

CHECKPOINT = Path("checkpoints", "last.ckpt")


def is_unfinished(folder: Path) -> bool:
    return (folder / UNFINISHED).is_file() and not (folder / INDEX).exists()


def check_free(folder: Path) -> None:
    if not is_unfinished(folder):
        refuse_occupied(folder)


def claim(folder: Path, settings: RunSettings, fingerprint: str, macro: Macro | None) -> None:
    """Mark the folder as this run's. A checkpoint of other data or settings is never resumed."""
    identity: dict[str, Any] = asdict(settings) | {
        "loans": fingerprint,
        "macro values": macro and hashlib.sha256(macro.values.tobytes()).hexdigest(),
    }
    for incidental in ("progress", "accelerator", "devices", "nodes"):
        del identity["trainer"][incidental]
    if not is_unfinished(folder):
        refuse_occupied(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / UNFINISHED, identity)
        return
    start_again = f"To start again, choose another out or delete {folder}."
    try:
        earlier = dict(json.loads((folder / UNFINISHED).read_bytes()))
        if (folder / CHECKPOINT).exists():
            torch.load(folder / CHECKPOINT, map_location="cpu", weights_only=True)["rollcast"]
    except (*DAMAGE, EOFError, pickle.PickleError):
        raise InputError(f"The unfinished run in {folder} is damaged. {start_again}") from None
    now = json.loads(json.dumps(identity))
    if changed := [name for name in now if now[name] != earlier.get(name)]:
        raise InputError(
            f"{folder} holds an unfinished run that differs in {', '.join(changed)}. "
            f"To resume it, repeat its command. {start_again}"
        )
