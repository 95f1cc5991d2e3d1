"""Settings that were given, and that this table gives nothing to act on."""

from collections.abc import Collection, Mapping

import numpy as np

from rollcast.data.audit import Audit
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.prepare.status import unmatched_codes
from rollcast.data.loans.settings import DataSettings
from rollcast.diagnostics import warn
from rollcast.errors import idle_message


def note_idle_settings(
    settings: DataSettings,
    roles: Collection[str],
    has_terms: bool,
    days: np.ndarray,
    texts: Mapping[str, TextColumn],
    audit: Audit,
) -> None:
    """`days` are those that the statuses state."""
    for names, is_idle, because in (
        ("exit_codes exit_at", "exit" not in roles, "there is no exit column"),
        ("default_in_forbearance", "forbearance" not in roles, "there is no forbearance column"),
        ("maturity_window", not has_terms, "there is no remaining_term"),
        ("zero_balance", "balance" not in roles, "there is no balance"),
        ("static_sheet", settings.static is None, "there is no data.static"),
    ):
        if is_idle and (message := idle_message(settings, names, because)):
            warn("uncoded", message)
    # It still tells the loss how many payments a defaulted loan has missed.
    usual = DataSettings.default_at
    if settings.default_at != usual and not (days >= min(settings.default_at, usual)).any():
        warn(
            "uncoded",
            "data.default_at has no effect on the states here: no status "
            "states that many days past due. Your own states are taken as they are, unless "
            "data.codes maps them to the default.",
        )
    status = texts["state" if "state" in roles else "days_past_due"]
    # A table of codes may list more than a file holds, but not be foreign to it altogether.
    if settings.codes and unmatched_codes(status.labels, settings.codes):
        warn("uncoded", f"data.codes has no effect here: {status.heading} holds none of its codes.")
