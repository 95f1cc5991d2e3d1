"""Starting from another run: what is taken over from it, and the record of that."""

from dataclasses import asdict, replace

from rollcast.errors import InputError
from rollcast.features.cycle import Cycle
from rollcast.features.economy import Driver
from rollcast.features.inputs import Features
from rollcast.model.transformer import TransitionTransformer
from rollcast.run.saved import Parent, Run
from rollcast.run.settings import RunSettings

EPOCH_SHARE = 0.1  # of the epochs that the book would get alone
LEARNING_RATE = 0.002
ADJUSTABLE = ("dropout", "temperature")  # the other model settings shape the weights


def inherited_settings(parent: Run) -> RunSettings:
    """The defaults of a run that starts from `parent`. It holds out the same loans."""
    own, usual = parent.settings, RunSettings()
    return replace(
        usual,
        **own.schedule,
        losses=own.losses,
        data=own.data,
        macro=own.macro,
        split=replace(own.split, test_from=None),
        model=replace(own.model, temperature=None),
        trainer=replace(usual.trainer, learning_rate=LEARNING_RATE),
    )


def inherited_network(parent: Run, run: RunSettings, found: Features) -> TransitionTransformer:
    """`found` are the features that the new book would get alone."""
    own, settings = parent.model, run.model
    for name, value in asdict(own.settings).items():
        if name not in ADJUSTABLE and getattr(settings, name) != value:
            raise InputError(
                f"model.{name}={getattr(settings, name)} differs from the {value} of the run in "
                "init, whose network is taken over. Leave it out, or train without init."
            )
    is_same_prior = run.macro.industry == parent.settings.macro.industry
    cycle = _inherited_cycle(own.features.cycle, found.cycle, is_same_prior)
    features = replace(_with_new_evidence(own.features, found), cycle=cycle)
    network = TransitionTransformer(own.space, features, own.widths, settings)
    network.load_state_dict(own.state_dict())
    if own.settings.temperature:  # it was set, and not fitted
        network.head.temperature.fill_(1)
    return network


def _with_new_evidence(own: Features, found: Features) -> Features:
    """New months may bring the first downturn, or the first loans that outlast their term."""
    newer = {driver.variable: driver for driver in found.drivers}

    def better_evidenced(old: Driver) -> Driver:
        new = newer.get(old.variable)
        if new is None or new.shrinkage_factor <= old.shrinkage_factor:
            return old
        low, high = min(old.low, new.low), max(old.high, new.high)
        return replace(old, low=low, high=high, evidence=new.evidence)

    drivers = list(map(better_evidenced, own.drivers))
    outlasting = max(own.terms.outlasting, found.terms.outlasting)
    terms = replace(own.terms, outlasting=outlasting)
    return replace(own, drivers=drivers, terms=terms, repayment=found.repayment)


def _inherited_cycle(own: Cycle, found: Cycle, is_same_prior: bool) -> Cycle:
    """The parent's posterior is the prior, so that what it learnt of its industry is kept.

    Its `months` stay until calibration, which counts only later ones as new evidence.
    """
    if is_same_prior and own.terms:
        return replace(own, exceptional=found.exceptional, periods=[], exceptional_effects={})
    return found


def parent_record(parent: Run) -> Parent:
    origin = parent.provenance
    return Parent(
        folder=str(parent.folder.absolute()) if parent.folder else None,
        weights=parent.fingerprints()["weights"],
        last_month=origin.last_month_seen,
        moves=origin.moves_learnt,
        simulated=origin.simulated or bool(origin.parent and origin.parent["simulated"]),
    )
