"""Books of a few loans, small enough to work by hand. They have the simulator's columns."""

import numpy as np
import pandas as pd

AS_OF = "2009-06"


def loan(name="A", states=("performing",), **columns):
    """200,000 at 6%, two years old and with ten to go. The last of `states` is at AS_OF."""
    back = np.arange(len(states))[::-1]
    own = {"loan_id": name, "date": [str(pd.Period(AS_OF) - n) for n in back], "state": states}
    own |= {"balance": 2e5, "rate": 6.0, "age": 24 - back, "remaining_term": 120 + back, "ltv": 80}
    own |= {"credit_score": 680, "dti": 35, "noise": 0, "purpose": "purchase"}
    return pd.DataFrame(own | {"employment": "salaried"} | columns)
