"""Reading the columns that censored(...) and weighted(...) name."""

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.datasets.encoder import require_in_rows
from pymc_blocknngp.regression.families.marks import SIDES, Marks


def read_marks(formulas: Formulas, table: pd.DataFrame, kept: np.ndarray) -> Marks:
    """Return the checked marks of the fitted rows, which are those that were `kept` of the user's table."""
    weights = sides = None
    if formulas.weights is not None:
        weights = formulas.weights.matrix(0, table).to_numpy()[:, 0]
        is_sound = np.isfinite(weights) & (weights >= 0)
        require_in_rows(is_sound, kept, "the weight is negative or not finite", "it multiplies the log-likelihood")
        if not weights.any():
            raise ValueError("every weight is zero, so there is nothing to fit")
    if formulas.status is not None:
        status = table[formulas.status].astype(str)
        sides = status.map(SIDES).to_numpy(float)
        fault = f"column '{formulas.status}' holds {list(status[np.isnan(sides)].unique()[:3])}"
        remedy = (
            'a status must be "none" for an exact value, "left" for one below its limit, or "right" for one above, as '
            'in np.where(died, "none", "right")'
        )
        require_in_rows(~np.isnan(sides), kept, fault, remedy)
        if sides.all() and not np.ptp(sides):
            raise ValueError(
                f"every row is censored on the same side by '{formulas.status}', so nothing bounds the fit"
            )
    return Marks(weights, sides)
