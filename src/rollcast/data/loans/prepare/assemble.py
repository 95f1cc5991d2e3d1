"""The second pass: take whole loans from the spool, sort and check them, and store the panel."""

import hashlib
import json
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from rollcast.data.loans.mapped import Store, release_pages
from rollcast.data.loans.panel import UNKNOWN, Category, Panel, differ
from rollcast.data.loans.prepare import rules
from rollcast.data.loans.prepare.decode import SpoolDecoder
from rollcast.data.loans.prepare.grouping import LoanOrder
from rollcast.data.loans.prepare.rules import LoanRows
from rollcast.data.loans.prepare.spool import Spool
from rollcast.data.loans.prepare.units import DaysCheck
from rollcast.data.tables import column_key
from rollcast.errors import InputError

BLOCK_CELLS = 4_000_000


def assemble(rows: Spool, static: Spool | None, store: Store) -> Panel:
    settings, audit = rows.settings, rows.audit
    groups = rows.runs.group(settings.sort_memory_mb)
    decoder = SpoolDecoder(rows, static, groups.loan_ids)
    space, step, last = decoder.space, decoder.calendar.step, decoder.months.max()
    exits = rules.ExitRules(settings, space, decoder.exit_at, step, last)
    days = DaysCheck(settings, step)
    size = BLOCK_CELLS // (8 + len(decoder.numeric) + len(decoder.labels))
    edges = np.searchsorted(groups.offsets, np.arange(0, groups.offsets[-1], size))
    done = 0
    store.append("offsets", np.zeros(1, np.int64))
    for first, stop in pairwise(np.union1d(edges, len(groups.loan_ids)).tolist()):
        block = _sorted_block(decoder, groups, first, stop)
        rules.apply_exits(block, decoder.exit_at)
        if "days_past_due" in rows.roles:
            days.add(block)
        rules.default_arrears(block, settings, space, audit)
        if settings.outcome_ahead:
            block = rules.delay_outcomes(block, step, last, space, audit)
        block = exits.apply(block, audit)
        rules.label_payoffs(block, settings.maturity_window, space, audit)
        ended = rules.end_loans(block, space, audit)
        _check_moves(block, ended, decoder, groups.loan_ids)
        store.append("offsets", done + np.cumsum(np.bincount(block.loan - first)))
        done += len(ended)
        for name, values in (("month", block.month), ("state", block.state), ("ended", ended)):
            store.append(name, values)
        for name, values in block.features.items():
            store.append(f"feature {name}", values)
        release_pages()
    days.report(rows.source)
    panel = Panel(
        space,
        groups.loan_ids,
        offsets=store["offsets"],
        month=store["month"],
        state=store["state"],
        ended=store["ended"],
        numeric={name: store[f"feature {name}"] for name in decoder.numeric},
        categorical={n: Category(store[f"feature {n}"], v) for n, v in decoder.labels.items()},
        calendar=decoder.calendar,
        audit=audit,
        source=rows.source,
        simulated=decoder.simulated,
    )
    return replace(panel, fingerprint=fingerprint(panel))


def fingerprint(panel: Panel) -> str:
    """A hash of the content, whatever the order of rows and columns or the case of headings."""
    digest = hashlib.sha256()
    named = {name: (values, ()) for name, values in panel.numeric.items()} | panel.categorical
    features = sorted(named.items(), key=lambda item: (column_key(item[0]), item[0]))
    labels = [(column_key(name), column[1]) for name, column in features]
    digest.update(json.dumps([panel.space.names, asdict(panel.calendar), labels]).encode())
    for start in range(0, panel.loans, 1 << 16):
        digest.update(json.dumps(panel.loan_ids[start : start + (1 << 16)].to_pylist()).encode())
    for values in (panel.offsets, panel.month, panel.state, *(c[0] for _, c in features)):
        for start in range(0, len(values), 1 << 16):
            part = values[start : start + (1 << 16)]
            if part.dtype.kind == "f":  # NaN and zero each have several bit patterns
                part = np.where(np.isnan(part), np.nan, part + 0)
            digest.update(np.ascontiguousarray(part).data)
        release_pages()
    return digest.hexdigest()


def _sorted_block(decoder: SpoolDecoder, groups: LoanOrder, first: int, stop: int) -> LoanRows:
    """Loans first:stop by month, without duplicates."""
    offsets = groups.offsets[first : stop + 1]
    rows = np.array(groups.order[offsets[0] : offsets[-1]])
    loan = np.repeat(np.arange(first, stop), np.diff(offsets))
    month = decoder.months[decoder.rows["date"][rows]]
    order = np.argsort((loan << 32) + month, kind="stable")
    rows, month = rows[order], month[order]
    features = {
        n: decoder.feature(n, rows, loan, month) for n in (*decoder.numeric, *decoder.labels)
    }
    state, days, exits = decoder.status(rows, loan)
    block = LoanRows(loan, month, state, days, exits, rows, np.zeros(len(rows), bool), features)
    repeats = np.flatnonzero(block.gaps() == 0)
    if not len(repeats):
        return block
    stays = exits == UNKNOWN
    compared = {
        "state": np.where(stays, state, exits),
        "days past due": stays & (days >= decoder.settings.default_at),
    } | {name: values for name, values in features.items() if decoder.rows.options.uses(name)}
    for name, values in compared.items():
        if (differs := differ(values[repeats], values[repeats - 1])).any():
            at, is_monthly = repeats[np.argmax(differs)], decoder.calendar.step == 1
            hint = "" if is_monthly else " If the rows are monthly, change data.period."
            raise InputError(
                f"Loan {groups.loan_ids[loan[at]]} has two rows for "
                f"{decoder.calendar.label(int(month[at]))} that differ in {name} "
                f"({decoder.rows.place(rows[at - 1])} and {decoder.rows.place(rows[at])}). "
                "Keep one row per loan and period, or give an id of several columns in "
                f"data.columns.loan_id.{hint}"
            )
    decoder.rows.audit.set_aside["duplicate row"] += len(repeats)
    return block.take(np.delete(np.arange(len(rows)), repeats))


def _check_moves(
    block: LoanRows, ended: np.ndarray, decoder: SpoolDecoder, loan_ids: pa.Array
) -> None:
    """A forbidden move would get probability 0, so it cannot be let through."""
    space = decoder.space
    for start, end in space.forbidden:
        moved = (np.roll(block.state, 1) == space.index(start)) & (block.state == space.index(end))
        if (moved := moved & (block.gaps() == decoder.calendar.step) & ~ended).any():
            at = int(np.argmax(moved))
            raise InputError(
                f"{decoder.rows.source}: loan {loan_ids[block.loan[at]]} moves from {start} to "
                f"{end} in {decoder.calendar.label(int(block.month[at]))}, which data.forbidden "
                "rules out. Correct the row or allow the move."
            )
