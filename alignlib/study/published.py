"""The numbers of Fang and Savransky (2016), for comparison. data/published/README.md describes each file."""

import pandas as pd

from alignlib.study.workspace import shipped


def published(name: str) -> pd.DataFrame:
    """One of "table1" to "table4", "measurement_noise" and "results", indexed by its first column."""
    return pd.read_csv(shipped(f"data/published/{name}.csv"), index_col=0)
