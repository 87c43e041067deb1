"""The regression tree."""

from typing import Any

from effmod.data._arguments import check_whole
from effmod.data._covariates import Covariate
from effmod.data._types import Floats, Ints
from effmod.discovery._base import MAX_FOLDS, TreeDiscoverer
from effmod.discovery._bins import Binned, Step


class CARTDiscoverer(TreeDiscoverer):
    """Find subgroups with a regression tree, pruned at the least cross-validated error.

    On numeric columns it grows and prunes the tree of scikit-learn's `DecisionTreeRegressor`,
    but breaks ties between columns by name, and tries about 256 thresholds in a column with more
    values than that. Factors are split into two groups of levels. Missing values need no filling.

    Parameters
    ----------
    target : {"rank", "difference"}, default="rank"
        Grow on the ranks of the sets' differences, which withstands heavy tails, or on the
        differences themselves, as Lee, Small and Dominici do.
    min_leaves : int, default=2
        Keep the best splits up to this many leaves, even if pruning would drop them.
    max_leaves : int, default=16
        Stop growing at this many leaves; at most 257.
    min_sets_leaf : int, default=20
        The fewest sets in a leaf.
    cv : int, default=10
        The number of folds for pruning.
    random_state : int, optional
        The seed for the folds. Left out, `SubgroupDiscovery` supplies its own.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups found.

    Notes
    -----
    All the discoverers treat covariates alike.

    - A factor's levels, ordered or not, are sorted by mean response and cut in two. Levels with
      under 5 sets, or past the commonest 1,000, are pooled, so an id column offers no split. CART
      and the causal tree lower the gain of a factor with over eight levels by what noise earns.
    - Missing values go to the better side, or to the larger one if the node had none.
    - Unseen levels go with the pooled levels, or else to the larger side.
    - Dates, infinite values, and numbers mixed with text are refused.
    - In subgroups of people, a person counts as their share of a set.

    References
    ----------
    Breiman, Friedman, Olshen and Stone, "Classification and Regression Trees".

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"region": ["north", "east", "south", "west"] * 25})
    >>> discoverer = CARTDiscoverer(random_state=0).fit(X, [3, 0, 0, 3] * 25)
    >>> discoverer.get_feature_names_out().tolist()
    ['region in {north, west}', 'region in {east, south}']
    """

    def __init__(
        self,
        *,
        target: str = "rank",
        min_leaves: int = 2,
        max_leaves: int = 16,
        min_sets_leaf: int = 20,
        cv: int = 10,
        random_state: Any = None,
    ) -> None:
        self.target = target
        self.min_leaves = min_leaves
        self.max_leaves = max_leaves
        self.min_sets_leaf = min_sets_leaf
        self.cv = cv
        self.random_state = random_state

    def _prepare(self) -> None:
        check_whole("cv", self.cv, 2, MAX_FOLDS)

    def _find_steps(
        self, columns: list[Binned], values: dict[str, Covariate], response: Floats, groups: Ints
    ) -> dict[int, Step]:
        return self._pruned_steps(columns, response, groups, self.cv, None)
