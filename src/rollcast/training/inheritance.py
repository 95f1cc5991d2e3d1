"""Starting from another run: what is taken over from it, and the record of that."""

from dataclasses import asdict, replace

from rollcast.errors import InputError
from rollcast.features.economy import Driver
from rollcast.features.inputs import Features
from rollcast.model.settings import ModelSettings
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


def inherited_network(
    parent: Run, settings: ModelSettings, found: Features
) -> TransitionTransformer:
    """`found` are the features that the new book would get alone."""
    own = parent.model
    for name, value in asdict(own.settings).items():
        if name not in ADJUSTABLE and getattr(settings, name) != value:
            raise InputError(
                f"model.{name}={getattr(settings, name)} differs from the {value} of the run in "
                "init, whose network is taken over. Leave it out, or train without init."
            )
    features = _with_new_evidence(own.features, found)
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
    # The parent's levels were fitted around its own terms, so training starts from those.
    known = {(term.variable, term.form): term for term in own.cycle.terms}
    cycle_terms = [
        replace(known.get((term.variable, term.form), term), industry=term.industry)
        for term in found.cycle.terms
    ]
    cycle = replace(found.cycle, terms=cycle_terms)
    return replace(own, drivers=drivers, terms=terms, repayment=found.repayment, cycle=cycle)


def parent_record(parent: Run) -> Parent:
    origin = parent.provenance
    return Parent(
        folder=str(parent.folder.absolute()) if parent.folder else None,
        weights=parent.fingerprints()["weights"],
        last_month=origin.last_month_seen,
        moves=origin.moves_learnt,
        simulated=origin.simulated or bool(origin.parent and origin.parent["simulated"]),
    )
