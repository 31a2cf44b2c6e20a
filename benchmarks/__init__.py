"""The measurements behind the manual's figures.

Each of these modules has `TABLES`, which maps the title of a table in the manual to a function that gives its rows. The
package is imported inside the functions, so that a peer's process never starts its threads.
"""

from pathlib import Path

_SUPPORT = {"__init__", "__main__", "harness", "manual", "posteriors", "simulations", "unchanged"}
MODULES = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if path.stem not in _SUPPORT)
