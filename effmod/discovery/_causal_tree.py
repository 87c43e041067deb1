"""The causal tree of Athey and Imbens, for matched sets."""

from typing import Any

from effmod.data._arguments import check_whole
from effmod.data._covariates import Covariate
from effmod.data._types import Floats, Ints
from effmod.discovery._base import MAX_FOLDS, TreeDiscoverer
from effmod.discovery._bins import Binned, Step


class CausalTreeDiscoverer(TreeDiscoverer):
    """Find subgroups with Athey and Imbens's honest causal tree.

    Growing and cross-validated pruning both maximise

        Σ (n / N) d² - (1 / N + 1 / N_holdout) Σ s²,

    where a leaf has n of the N sets, with mean difference d and variance s². The criterion allows
    for the holdout estimating the effects afresh, so it keeps more splits than `CARTDiscoverer`.
    For a shorter tree, lower `max_leaves`.

    Parameters
    ----------
    target, min_leaves, max_leaves, min_sets_leaf
        As for `CARTDiscoverer`. A leaf needs two sets in any case, to have a variance.
    cv : int, default=5
        The number of folds for pruning.
    n_holdout : int, optional
        The number of sets that will test the tree. Left out, `SubgroupDiscovery` supplies it;
        elsewhere it is taken to be N.
    random_state : int, optional
        The seed for the folds. Left out, `SubgroupDiscovery` supplies its own.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups found.

    References
    ----------
    S. Athey and G. Imbens, "Recursive partitioning for heterogeneous causal effects".

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"male": [0, 1] * 50, "age": range(100)})
    >>> discoverer = CausalTreeDiscoverer(random_state=0).fit(X, [0, 2] * 50)
    >>> discoverer.get_feature_names_out().tolist()
    ['male = 0', 'male = 1']
    """

    def __init__(
        self,
        *,
        target: str = "rank",
        min_leaves: int = 2,
        max_leaves: int = 16,
        min_sets_leaf: int = 20,
        cv: int = 5,
        n_holdout: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.target = target
        self.min_leaves = min_leaves
        self.max_leaves = max_leaves
        self.min_sets_leaf = min_sets_leaf
        self.cv = cv
        self.n_holdout = n_holdout
        self.random_state = random_state

    def _prepare(self) -> None:
        check_whole("cv", self.cv, 2, MAX_FOLDS)
        if self.n_holdout is not None:
            check_whole("n_holdout", self.n_holdout, 1)

    def _find_steps(
        self, columns: list[Binned], values: dict[str, Covariate], response: Floats, groups: Ints
    ) -> dict[int, Step]:
        return self._pruned_steps(
            columns, response, groups, self.cv, self.n_holdout or int(groups[0].max()) + 1
        )
