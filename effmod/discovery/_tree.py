"""The tree of subgroups, as a transformer."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from effmod.data._covariates import as_table, column_names, labelled_like
from effmod.data._types import Ints
from effmod.discovery._nodes import Tree
from effmod.discovery._rules import Column, Split
from effmod.discovery._tree_json import load_tree


class SubgroupTree(TransformerMixin, BaseEstimator):
    """Nested subgroups, defined by rules on the covariates.

    Get one from a fitted discoverer's ``tree_`` or from `from_json`; the constructor's arguments
    are internal. A tree holds no outcomes, and its splits never change. It is also a transformer
    that needs no fitting, so ``make_pipeline(tree, SubmaxTest())`` tests it on new data.

    Rules mention missing values and unlisted levels only where the data had some. The tree
    routes them in any case, and ``print(tree)`` says where.

    Examples
    --------
    >>> import pandas as pd
    >>> from effmod import CARTDiscoverer
    >>> X = pd.DataFrame({"age": [30, 40, 50, 60] * 20})
    >>> tree = CARTDiscoverer(random_state=0).fit(X, [0, 0, 5, 5] * 20).tree_
    >>> tree.nodes["rule"].tolist()
    ['everyone', 'age ≤ 40', 'age > 40']
    >>> SubgroupTree.from_json(tree.to_json()).membership(pd.DataFrame({"age": [35, 70]}))
       age ≤ 40  age > 40
    0      True     False
    1     False      True
    """

    __metadata_request__fit: ClassVar = {"treatment": True, "matched_set": True}
    __metadata_request__transform: ClassVar = {"matched_set": True}

    def __init__(
        self,
        *,
        columns: tuple[Column, ...] = (),
        splits: tuple[Split | None, ...] = (None,),
        grown_on: tuple[bytes, ...] = (),
    ) -> None:
        self.columns = columns
        self.splits = splits
        self.grown_on = grown_on

    @property
    def n_leaves(self) -> int:
        """The number of leaves."""
        return plain_tree(self).n_leaves

    @property
    def features_used(self) -> list[str]:
        """The names of the covariates that the tree splits on, from the root down."""
        return plain_tree(self).features_used

    @property
    def nodes(self) -> pd.DataFrame:
        """A row per node, in preorder with the root first.

        The columns are ``parent`` (-1 for the root), ``depth``, ``is_leaf``, ``condition`` (the
        last split alone) and ``rule`` (all the splits, merged).
        """
        return plain_tree(self).nodes()

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in `nodes`.

        Parameters
        ----------
        X : table
            Covariates. Columns are found by name, and others are ignored.
        matched_set : array-like, optional
            Each row's set. The members of a set then go together, by the set's covariates.
        """
        table = as_table(X)
        return plain_tree(self).route(table, column_names(table), matched_set)

    def membership(self, X: Any, matched_set: Any = None) -> Any:
        """Whether each row is in each node but the root; the arguments are those of `apply`.

        Returns a DataFrame with the rules as column names for a DataFrame, else an array.
        """
        return labelled_like(
            X, plain_tree(self).output(self.apply(X, matched_set)), plain_tree(self).rules()[1:]
        )

    def to_json(self) -> str:
        """The tree as JSON text, to register it before it is tested."""
        return plain_tree(self).to_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read the text that `to_json` wrote: at most 257 leaves, so a depth of at most 256."""
        columns, splits = load_tree(text)
        return cls(columns=columns, splits=splits)

    def fit(self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Word the output's names to cover any missing values and new levels in X.

        The splits stay as they are, and `y` and `treatment` are not read.
        """
        table = as_table(X)
        values, _ = plain_tree(self).read(table, column_names(table), matched_set)
        self._output_names = plain_tree(self).covering(values).rules()[1:]
        return self

    def transform(self, X: Any, matched_set: Any = None) -> Any:
        """A 0/1 column for each node but the root; the arguments are those of `apply`."""
        members = plain_tree(self).output(self.apply(X, matched_set))
        return labelled_like(X, members.astype(np.int32), self.get_feature_names_out())

    def fit_transform(
        self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None
    ) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, matched_set=matched_set).transform(X, matched_set)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The rule of each node but the root."""
        return np.array(
            getattr(self, "_output_names", None) or plain_tree(self).rules()[1:], dtype=object
        )

    def __sklearn_tags__(self) -> Any:
        tags = covariate_tags(super().__sklearn_tags__())
        tags.requires_fit = False
        return tags

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SubgroupTree):
            return NotImplemented
        return (self.columns, self.splits) == (other.columns, other.splits)

    def __hash__(self) -> int:
        return hash((self.columns, self.splits))

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"SubgroupTree(n_leaves={self.n_leaves}, features_used={self.features_used})"

    def __str__(self) -> str:
        columns, regions = (
            {column.name: column for column in self.columns},
            plain_tree(self).regions(),
        )
        lines = []
        for node, (parent, depth, _, condition, _) in enumerate(self.nodes.to_numpy()):
            split, also = self.splits[parent] if node else None, []
            if split:
                column, region = columns[split.column], regions[node][split.column]
                if region.missing and region.has_values and not column.has_missing:
                    also.append("missing values")
                if column.kind == "factor" and region.complement:
                    also.append("unseen levels")
            lines.append("  " * depth + condition + (f"  [+ {', '.join(also)}]" if also else ""))
        return "\n".join(lines)


def plain_tree(tree: SubgroupTree) -> Tree:
    """The rules alone, which no later `set_params` or `fit` can change."""
    return Tree(tree.columns, tree.splits, tree.grown_on)


def covariate_tags(tags: Any) -> Any:
    """The scikit-learn tags of a transformer from covariates to 0/1 columns."""
    tags.input_tags.allow_nan = True
    tags.input_tags.sparse = True
    tags.transformer_tags.preserves_dtype = []
    return tags
