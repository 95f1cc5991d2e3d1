import numpy as np
import pandas as pd
from tapes import diagnosed

from rollcast.data.loans.leakage import screen_features
from rollcast.data.read import read_panel


def test_leaks_and_identifiers_are_flagged_and_honest_features_are_not():
    random = np.random.default_rng(0)
    risk = random.normal(size=1500)
    life = random.geometric(1 / (1 + np.exp(4.5 - 1.5 * risk)))
    loan = np.repeat(np.arange(len(life)), np.minimum(life, 11) + 1)
    month = pd.Series(loan).groupby(loan).cumcount().to_numpy()
    defaults = life[loan] <= 11
    frame = pd.DataFrame(
        {
            "loan_id": loan,
            "date": 201501 + month,
            "state": np.where(month == life[loan], "default", "performing"),
            "risk": risk[loan],
            "amount": random.integers(50_000, 900_000, len(life))[loan],
            "region": random.choice(list("abcdefgh"), len(life))[loan],
            "loss": np.where(defaults, random.random(len(life))[loan], np.nan),
            "months_left": np.minimum(life[loan] - month, 99),
            "final_status": np.where(defaults, "bad", "good"),
            "customer": [f"c{n}" for n in loan],
            "account_no": 17 * loan,
        }
    )
    found = diagnosed(screen_features, read_panel(frame))
    leaks, identifiers = ["loss", "months_left", "final_status"], ["customer", "account_no"]
    assert {d.message.split()[0]: d.code for d in found} == (
        dict.fromkeys(leaks, "leaking_feature") | dict.fromkeys(identifiers, "identifier_feature")
    )


def test_a_book_without_moves_is_screened_quietly():
    frame = pd.DataFrame({"loan_id": ["a"], "date": "2015-01", "state": "current", "x": 1.0})
    assert diagnosed(screen_features, read_panel(frame)) == []
