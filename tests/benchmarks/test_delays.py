"""The simulated book of benchmarks/delays.py follows the truth that it is judged by."""

import delays
import pytest


def test_the_simulated_defaults_follow_the_true_paths():
    book = delays.simulated_book(20_000, seed=0)
    loans = delays.live_loans(book, delays.AS_OF)
    pds = delays.true_marginal_pds(loans)
    defaults = book["loan_id"].isin(loans["loan_id"]) & (book["state"] == "default")
    assert defaults.sum() == pytest.approx(pds.sum(), abs=3 * pds.sum() ** 0.5)

    peaks = [pds[loans["savings"] == delay].mean(0).argmax() for delay in delays.DELAYS]
    assert [peak - peaks[0] for peak in peaks] == list(delays.DELAYS)
