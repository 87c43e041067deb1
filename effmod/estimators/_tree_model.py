"""What the estimators that end in one tested tree do with it."""

from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod.data._covariates import as_table
from effmod.data._set_level import set_level_by_label
from effmod.data._types import Floats, Ints
from effmod.discovery._base import NodeTransformer, input_names
from effmod.estimators._reporting import TreeReportMixin
from effmod.estimators._steps import Proposal


class TreeModel(TreeReportMixin, NodeTransformer):
    __metadata_request__fit: ClassVar = dict.fromkeys(["treatment", "matched_set", "event"], True)

    _proposal: Proposal

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        event: Any = None,
    ) -> Any:
        """`fit`, then `transform` with the same set labels."""
        self.fit(X, y, treatment=treatment, matched_set=matched_set, event=event)  # type: ignore[call-arg]
        return self.transform(X, matched_set)

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in ``tree_.nodes``; see `SubgroupTree.apply`."""
        check_is_fitted(self, "tree_")
        table, names = as_table(X), input_names(self)
        validate_data(self, table, reset=False, skip_check_array=True)
        if not self._proposal.transformers:
            return self._proposal.tree.route(table, self._proposal.names or names, matched_set)
        if matched_set is None:
            return self._proposal.tree.route(*self._proposal.inputs(table))
        table, set_of_row = set_level_by_label(table, names, matched_set)
        return self._proposal.tree.route(*self._proposal.inputs(table))[set_of_row]

    def predict(self, X: Any, matched_set: Any = None) -> Floats:
        """The effect in each row's leaf, as `subgroup_table` estimates it.

        A leaf with no tested sets takes the estimate of the nearest node above it that has some.
        The arguments are those of `apply`.
        """
        leaves = self.apply(X, matched_set)
        test, parents = self._result.test, self._proposal.tree.parents()
        estimates = np.empty(len(parents))
        for leaf in np.flatnonzero(np.bincount(leaves)):
            node = int(leaf)
            while node and not test.analysis.sizes[node - 1]:
                node = parents[node]
            estimates[leaf] = test.measure.reported(
                test.groups.alone(node - 1 if node else None).point
            )
        return estimates[leaves]
