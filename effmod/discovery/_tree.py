"""The tree of subgroups: its nodes, their rules, and where each row goes."""

import warnings
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from effmod.data._covariates import (
    Covariate,
    Factor,
    Table,
    as_factor,
    as_table,
    column_names,
    has_names,
    labelled_like,
    read_again,
)
from effmod.data._errors import EffmodWarning, InputError, counted, some
from effmod.data._provenance import marked
from effmod.data._set_level import set_level_by_label
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Comparison, Subgroups
from effmod.data._types import Bools, Ints
from effmod.discovery._rules import Column, Region, Split, made_unique, rule_text
from effmod.discovery._tree_json import dump_tree, load_tree

ROOT_NAME = "everyone"
Transformer = TypeVar("Transformer", bound=type)


def marks_output(kind: Transformer) -> Transformer:
    """Give a transformer's columns their provenance, after `set_output` has converted them."""

    def marking(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def transform(self: Any, *args: Any, **kwargs: Any) -> Any:
            columns = method(self, *args, **kwargs)
            return marked(columns, getattr(self, "tree_", self).grown_on)

        return transform

    for name in {"transform", "fit_transform"} & vars(kind).keys():
        setattr(kind, name, marking(vars(kind)[name]))
    return kind


@marks_output
class SubgroupTree(TransformerMixin, BaseEstimator):
    """Nested subgroups, defined by rules on the covariates.

    Get one from a fitted discoverer's ``tree_`` or from `from_json`; the constructor's arguments
    are internal. A tree holds no outcomes, and its splits never change. It is also a transformer
    that needs no fitting, so ``make_pipeline(tree, SubmaxTest())`` tests it on new data.

    Rules mention missing values and unlisted levels only where the data had some. The tree
    routes them in any case, and ``print(tree)`` says where.

    Attributes
    ----------
    of_people : bool
        Whether each row goes its own way. Otherwise, given `matched_set`, a set's members go
        together.

    Notes
    -----
    To test a tree on new data, prefer it to a frozen discoverer, which gets no `matched_set` during
    a pipeline's fit. The tree also finds its columns by name, and rewords its rules to cover the
    new data. In a pipeline it refuses a factor with several levels of which it knows none.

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
        grown_on: tuple[str, ...] = (),
        of_people: bool = False,
    ) -> None:
        self.columns = columns
        # In preorder, with None for a leaf.
        self.splits = splits
        # Fingerprints of the outcomes that cannot test this tree.
        self.grown_on = grown_on
        # Whether each person goes by their own covariates, whatever their set.
        self.of_people = of_people

    @property
    def n_leaves(self) -> int:
        """The number of leaves."""
        return (len(self.splits) + 1) // 2

    @property
    def features_used(self) -> list[str]:
        """The names of the covariates that the tree splits on, from the root down."""
        return list(dict.fromkeys(split.column for split in self.splits if split))

    @property
    def nodes(self) -> pd.DataFrame:
        """A row per node, in preorder with the root first.

        The columns are ``parent`` (-1 for the root), ``depth``, ``is_leaf``, ``condition`` (the
        last split alone) and ``rule`` (all the splits, merged).
        """
        parents, depths, conditions = parents_of(self), [0], [ROOT_NAME]
        columns, regions = {column.name: column for column in self.columns}, regions_of(self)
        for node, parent in enumerate(parents[1:], start=1):
            split = self.splits[parent]
            assert split is not None
            name = split.column
            alone = Region().cut(split, node == parent + 1)
            # Levels and missing values that an earlier split sent elsewhere would only mislead.
            region = replace(regions[node][name], low=alone.low, high=alone.high)
            conditions.append(rule_text({name: region}, columns))
            depths.append(depths[parent] + 1)
        table = {"parent": parents, "depth": depths, "is_leaf": [not s for s in self.splits]}
        frame = pd.DataFrame({**table, "condition": conditions, "rule": rules_of(self)})
        return frame.rename_axis("node")

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in `nodes`.

        Parameters
        ----------
        X : table
            Covariates. Columns are found by name, and others are ignored.
        matched_set : array-like, optional
            Each row's set. The members of a set then go together, by the set's covariates,
            unless the tree's subgroups are of people.
        """
        table = as_table(X)
        return route(self, table, column_names(table), matched_set)

    def membership(self, X: Any, matched_set: Any = None) -> Any:
        """Whether each row is in each node but the root; the arguments are those of `apply`.

        Returns a DataFrame with the rules as column names for a DataFrame, else an array.
        """
        members = members_of(self, self.apply(X, matched_set))
        return marked(labelled_like(X, members, rules_of(self)[1:]), self.grown_on)

    def to_json(self) -> str:
        """The tree as JSON text, to register it before it is tested.

        Later releases will go on reading it. Its fields are:

        - ``format_version``: 1 for a tree of sets, or 2 with ``"subgroups_of": "people"``.
        - ``columns``: those split on, each with its ``name``, ``type`` (``numeric``, ``binary`` or
          ``factor``) and ``has_missing``; a factor also has ``levels`` and ``has_other_levels``.
          They shape the wording, not the routing.
        - ``nodes``: in preorder. A leaf is ``{"leaf": true}``. A split has its ``column``, its
          children's positions in ``left`` and ``right``, and the side for ``missing`` values.
          Numbers up to its ``threshold`` go left, or all of them if that is null; so do its
          ``levels``.
        """
        return dump_tree(self.columns, self.splits, parents_of(self), self.of_people)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read the text that `to_json` wrote.

        It refuses over 257 leaves, an unknown field, and a split with a side that nothing reaches.
        """
        columns, splits, of_people = load_tree(text)
        return cls(columns=columns, splits=splits, of_people=of_people)

    def fit(self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Word the output's names to cover any missing values and new levels in X.

        The splits stay as they are, and `y` and `treatment` are not read.
        """
        table = as_table(X)
        values, _ = read_columns(self, table, column_names(table), matched_set)
        check_levels(self, table, column_names(table))
        self._output_names = rules_of(covering(self, values))[1:]
        return self

    def transform(self, X: Any, matched_set: Any = None) -> Any:
        """A 0/1 column for each node but the root; the arguments are those of `apply`."""
        members = members_of(self, self.apply(X, matched_set))
        return labelled_like(X, members.astype(np.int32), self.get_feature_names_out())

    def fit_transform(
        self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None
    ) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, matched_set=matched_set).transform(X, matched_set)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The rule of each node but the root."""
        return np.array(getattr(self, "_output_names", None) or rules_of(self)[1:], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = covariate_tags(super().__sklearn_tags__())
        tags.requires_fit = False
        return tags

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SubgroupTree):
            return NotImplemented
        return (self.columns, self.splits, self.of_people) == (
            other.columns,
            other.splits,
            other.of_people,
        )

    def __hash__(self) -> int:
        return hash((self.columns, self.splits))

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"SubgroupTree(n_leaves={self.n_leaves}, features_used={self.features_used})"

    def __str__(self) -> str:
        columns, regions = {column.name: column for column in self.columns}, regions_of(self)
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


def changed(tree: SubgroupTree, **changes: Any) -> SubgroupTree:
    """A copy with some parts replaced, which no later `set_params` on the original can reach."""
    return SubgroupTree(**tree.get_params(deep=False) | changes)


def parents_of(tree: SubgroupTree) -> list[int]:
    parents, pending = [], [-1]
    for node, split in enumerate(tree.splits):
        parents.append(pending.pop())
        pending += [node, node] if split else []
    return parents


def regions_of(tree: SubgroupTree) -> list[dict[str, Region]]:
    regions: list[dict[str, Region]] = [{}]
    for node, parent in enumerate(parents_of(tree)[1:], start=1):
        split = tree.splits[parent]
        assert split is not None
        region = regions[parent].get(split.column, Region()).cut(split, node == parent + 1)
        regions.append({**regions[parent], split.column: region})
    return regions


def rules_of(tree: SubgroupTree) -> list[str]:
    columns = {column.name: column for column in tree.columns}
    return made_unique([ROOT_NAME, *(rule_text(r, columns) for r in regions_of(tree)[1:])])


def read_columns(
    tree: SubgroupTree, table: Table, names: Sequence[str], matched_set: Any = None
) -> tuple[dict[str, Covariate], Ints | None]:
    """The columns split on; with set labels, at set level and with each row's set."""
    used = [column.name for column in tree.columns]
    if absent := [name for name in used if name not in names]:
        hint = "" if has_names(table) else " Pass a DataFrame with named columns."
        raise InputError(f"X lacks the column {some(absent)}, which the tree splits on.{hint}")
    positions, set_of_row = [names.index(name) for name in used], None
    if matched_set is not None and not tree.of_people:
        table, set_of_row = set_level_by_label(table.take(positions, axis=1), used, matched_set)
        positions = list(range(len(used)))
    values: dict[str, Covariate] = {}
    for position, column in zip(positions, tree.columns, strict=True):
        levels = column.levels if column.kind == "factor" else None
        values[column.name] = read_again(table, position, column.name, levels)
    return values, set_of_row


def check_levels(
    tree: SubgroupTree, table: Table, names: Sequence[str], *, strict: bool = False
) -> None:
    """Refuse a factor in which the tree knows no level, and count the rows of unknown ones.

    Unless `strict`, the tree's own rule for unseen levels is left to serve a single new level, and
    a factor that had rare ones.
    """
    values, _ = read_columns(tree, table, names)
    for column in tree.columns:
        factor, known = values[column.name], column.levels
        if strict and column.kind == "binary":
            factor, known = as_factor(factor), ("0", "1")
        if not isinstance(factor, Factor) or (column.has_other_levels and not strict):
            continue
        sizes = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)[1:]
        counts = {level: int(n) for level, n in zip(factor.levels, sizes, strict=True) if n}
        if not (unknown := [level for level in counts if level not in known]):
            continue
        if len(unknown) == len(counts) and (strict or len(unknown) > 1):
            raise InputError(
                f"The tree knows no level of {column.name!r}: it has {some(unknown)}, and the tree "
                f"was grown on {some(known)}. Code it as it was coded then."
            )
        rows = counted(sum(counts[level] for level in unknown), "row")
        text = (
            f"In {rows}, {column.name!r} has a level that the tree does not know: {some(unknown)}. "
            "They go with the unlisted levels; if they are respellings, code them as before."
        )
        warnings.warn(text, EffmodWarning, stacklevel=3)


def route(tree: SubgroupTree, table: Table, names: Sequence[str], matched_set: Any = None) -> Ints:
    values, set_of_row = read_columns(tree, table, names, matched_set)
    if set_of_row is None:
        return leaves_of(tree, values, len(table))
    return leaves_of(tree, values, int(set_of_row.max(initial=-1)) + 1)[set_of_row]


def leaves_of(tree: SubgroupTree, values: dict[str, Covariate], n_rows: int) -> Ints:
    leaves, pending = np.empty(n_rows, dtype=np.intp), [np.arange(n_rows)]
    for node, split in enumerate(tree.splits):
        rows = pending.pop()
        if split is None:
            leaves[rows] = node
        else:
            left = split.goes_left(values[split.column], rows)
            pending += [rows.compress(~left), rows.compress(left)]
    return leaves


def members_of(tree: SubgroupTree, leaves: Ints) -> Bools:
    within = np.eye(len(tree.splits), dtype=bool)
    for node, parent in enumerate(parents_of(tree)[1:], start=1):
        within[node] |= within[parent]
    return within[:, 1:].take(leaves, axis=0)


def covering(tree: SubgroupTree, values: dict[str, Covariate]) -> SubgroupTree:
    """The same splits, worded so that the rules are exact for these values too."""
    columns = tuple(column.covering(values[column.name]) for column in tree.columns)
    return changed(tree, columns=columns)


def renamed(tree: SubgroupTree, names: dict[str, str]) -> SubgroupTree:
    columns = [replace(column, name=names[column.name]) for column in tree.columns]
    return changed(
        tree,
        columns=tuple(sorted(columns, key=lambda column: column.name)),
        splits=tuple(s and replace(s, column=names[s.column]) for s in tree.splits),
    )


def node_subgroups(tree: SubgroupTree, leaves: Ints, sets: MatchedSets) -> Subgroups:
    """Every node but the root, for the sets, or their members, that are in these leaves."""
    is_found = np.bincount(leaves) > 0
    by_leaf = Subgroups.of(members_of(tree, np.flatnonzero(is_found)), rules_of(tree)[1:])
    cells = by_leaf.cells[is_found.cumsum() - 1].take(leaves)
    return replace(by_leaf, cells=cells, owners=sets.owners if tree.of_people else None)


def split_comparisons(tree: SubgroupTree) -> tuple[Comparison, ...]:
    """The two sides of each split, as rows of the subgroups, which leave out the root."""
    parents = np.array(parents_of(tree)[1:])
    return tuple(
        Comparison(split.column, *np.flatnonzero(parents == node).tolist())
        for node, split in enumerate(tree.splits)
        if split
    )


@marks_output
class NodeTransformer(TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """An estimator whose fit ends in `tree_`, and whose output is the tree's node columns."""

    __metadata_request__fit: ClassVar = {"treatment": True, "matched_set": True}
    __metadata_request__transform: ClassVar = {"matched_set": True}
    __metadata_request__predict: ClassVar = {"matched_set": True}

    tree_: SubgroupTree

    @abstractmethod
    def fit(self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None) -> Self: ...

    @abstractmethod
    def apply(self, X: Any, matched_set: Any = None) -> Ints: ...

    def transform(self, X: Any, matched_set: Any = None) -> Any:
        """A 0/1 column for each node but the root; the arguments are those of `apply`.

        Returns a DataFrame with the rules as column names for a DataFrame, else an array.
        """
        leaves = self.apply(X, matched_set)
        members = members_of(self.tree_, leaves).astype(np.int32)
        return labelled_like(X, members, self.get_feature_names_out())

    def fit_transform(
        self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None
    ) -> Any:
        """`fit`, then `transform` with the same set labels."""
        self.fit(X, y, treatment=treatment, matched_set=matched_set)
        return self.transform(X, matched_set)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The rule of each node but the root."""
        check_is_fitted(self, "tree_")
        names = dict(zip(input_names(self), input_names(self, input_features), strict=True))
        tree = self.tree_
        if input_features is not None and set(tree.features_used) <= set(names):
            tree = renamed(tree, names)
        return np.array(rules_of(tree)[1:], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = covariate_tags(super().__sklearn_tags__())
        tags.target_tags.required = True
        return tags


def input_names(fitted: Any, input_features: Any = None) -> list[str]:
    """The names of a fitted estimator's columns, or `input_features` if they agree with them."""
    seen = getattr(fitted, "feature_names_in_", None)
    if input_features is None:
        return [f"x{j}" for j in range(fitted.n_features_in_)] if seen is None else list(seen)
    if seen is not None and list(input_features) != list(seen):
        raise InputError("input_features is not equal to feature_names_in_.")
    if len(input_features) != fitted.n_features_in_:
        raise InputError(
            "input_features should have length equal to the number of features "
            f"({fitted.n_features_in_}); got {len(input_features)}."
        )
    return [str(name) for name in input_features]


def covariate_tags(tags: Any) -> Any:
    """The scikit-learn tags of a transformer from covariates to 0/1 columns."""
    tags.input_tags.allow_nan = True
    tags.input_tags.sparse = True
    tags.transformer_tags.preserves_dtype = []
    return tags
