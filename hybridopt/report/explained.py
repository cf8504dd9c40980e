"""How much of each variable the balances explain, in the words that the report and the command line share."""

import pandas as pd

from ..results.contents import Contents

OWN_RATES = "the balances' own"
_HEADINGS = {
    "balances": "R² of the balances",
    "regression": "R² of the regression",
    "combined": "R² of the result",
    "weight": "Weight of the balances",
}


def explained_table(contents: Contents) -> pd.DataFrame:
    """Without a regression, nothing can take the balances' place, and their weight is 1."""
    table = contents.explained
    if table["regression"].isna().all():
        table = table.drop(columns=["regression", "weight"])
    return table.rename(columns=_HEADINGS).reset_index()


def how_to_read(contents: Contents) -> str:
    """Only a search has fitted the balances without each run."""
    if contents.candidates.empty:
        return (
            "The balances were fitted to all of these runs, and only the correction left each out, so expect a "
            "lower R² on new ones. What the result gains over the balances is a pattern that they miss."
        )
    text = "Each R² is on left-out runs, which also chose the structures and the weights."
    if contents.explained["regression"].notna().any():
        text += (
            " The regression is a Gaussian process that knows no balance: where it does as well as the "
            "balances, they add little, so rely on the result only near the training runs."
        )
    return text
