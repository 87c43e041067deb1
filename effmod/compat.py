"""The five functions of R's submax package, with its arguments, defaults and result names.

Dots in names become underscores, and ``lambda`` is ``lambda_``. Results allow both
``result.maxdeviate`` and ``result["maxdeviate"]``. Missing values are NaN.
"""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from effmod.data._columns import outcome_values, set_codes
from effmod.data._errors import EffmodWarning, InputError, check_choice
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._subgroups import Subgroups, set_membership, subgroup_columns
from effmod.data._types import Floats
from effmod.estimators._submax import MScores, SubmaxTest, checked_psi
from effmod.inference import _decision
from effmod.inference._decision import checked_gamma
from effmod.inference._statistic import Axis, separable_bound
from effmod.inference.measures._m_scores import MStatistic, Psi

__all__ = ["amplify", "mscorev", "score", "separable1fc", "submax"]


def submax(
    y: Any,
    cmat: Any,
    gamma: float = 1,
    alternative: str = "greater",
    alpha: float = 0.05,
    rnd: int = 2,
    fast: bool = False,
) -> Bunch:
    """Test for no effect by the largest deviate among the columns of `cmat`.

    Parameters
    ----------
    y : array-like
        Scores: pair differences, or a row per set with the treated first and NaN padding.
    cmat : array-like
        A row per set and a 0/1 column per subgroup.
    gamma, alpha : float
        The hidden bias Γ, and the level.
    alternative : {"greater", "less"}
        The direction of the effect.
    rnd : int
        Digits kept in `critical_constant` and `correlation`.
    fast : bool
        Has no effect: the critical constant is always quick, and never random.

    Returns
    -------
    Bunch
        `maxdeviate`, `critical_constant`, `deviates`, `correlation` and `detail`. As in R, a
        deviate in the direction of the alternative is positive.

    Examples
    --------
    >>> result = submax([2.0, 1.0, -1.0, 3.0] * 10, [[1, 1], [1, 0]] * 20)
    >>> round(result.maxdeviate, 2), result.critical_constant
    (4.08, 1.9)
    """
    check_choice("alternative", alternative, ("greater", "less"))
    if not isinstance(rnd, Integral):
        raise InputError(f"rnd must be a whole number of digits; got {rnd!r}.")
    test = SubmaxTest(
        null="no_effect", alternative=alternative, scores="mean", gamma=gamma, alpha=alpha
    ).fit(_as_matrix(cmat), y)
    return Bunch(
        maxdeviate=test.statistic_,
        critical_constant=round(test.critical_value_, rnd),
        deviates=test.deviates_ if alternative == "greater" else 0.0 - test.deviates_,
        correlation=test.correlation_.round(rnd),
        detail=Bunch(alpha=alpha, gamma=gamma),
    )


def score(
    y: Any,
    z: Any,
    mset: Any,
    x: Any,
    expandx: bool = False,
    scale: str = "closed",
    inner: float = 0,
    trim: float = 3,
    lambda_: float = 0.5,
    xnames: Any = None,
) -> Bunch:
    """Make the `y` and `cmat` of :func:`submax` from a row per person.

    Parameters
    ----------
    y, z, mset : array-like
        Outcomes, treatment and set labels. Each set has one treated member.
    x : array-like
        0/1 covariates.
    expandx : bool
        Add a column for everyone and the complement of each column.
    scale : {"closed", "global", "interaction"}
        "closed" also leaves out the sets that are in no subgroup. "interaction" needs exact
        matching on `x`; without it, it warns and uses "closed".
    inner, trim, lambda_ : float
        As in :class:`effmod.MScores`, where `lambda_` is `quantile`.
    xnames : str or list of str, optional
        Names for the columns of `x`.

    Returns
    -------
    Bunch
        `y`, `cmat` and `detail`.

    Examples
    --------
    >>> scored = score([3, 1, 0, 4], [1, 0, 0, 1], [1, 1, 2, 2], [1, 1, 0, 0], True, xnames="old")
    >>> scored.cmat.columns.tolist()
    ['All', 'old', 'Not old']
    """
    check_choice("scale", scale, ("closed", "global", "interaction"))
    table, names = subgroup_columns(_as_matrix(x))
    if xnames is not None:
        given = [xnames] if isinstance(xnames, str) else [str(name) for name in xnames]
        if len(given) != len(names):
            raise InputError(f"xnames has {len(given)} names for the {len(names)} columns of x.")
        names = given
    sets = matched_sets(table, y, z, mset)
    if not sets.lone_treated.all() or sets.notes or sets.rows is None:
        raise InputError(
            "score needs every row to be in a set with one treated member. SubmaxTest takes "
            "full matching and unmatched rows."
        )
    members, n_inexact = set_membership(table, names, sets)
    if expandx:
        others, _ = set_membership(np.asarray(table) != 1, names, sets)
        members = np.column_stack([np.ones(sets.n_sets, bool), members, others])
        names = ["All", *names, *(f"Not {name}" for name in names)]
    psi = checked_psi(MScores(inner=inner, trim=trim, quantile=lambda_, scale=scale))
    if psi.scale == "interaction" and n_inexact:
        message = "scale='interaction' needs sets matched exactly on x; using scale='closed'."
        warnings.warn(message, EffmodWarning, stacklevel=2)
        scale = "closed"
        psi = Psi(psi.inner, psi.trim, psi.quantile, scale)
    scores = _member_scores(sets, psi, Subgroups.of(members, names))
    # Controls go back into the order in which they were given.
    owners = np.repeat(np.arange(sets.n_sets), sets.sizes)
    is_control = np.arange(len(owners)) != sets.offsets[owners]
    padded = np.full((sets.n_sets, sets.sizes.max()), np.nan)
    present = np.arange(padded.shape[1]) < sets.sizes[:, None]
    padded[present] = scores[np.lexsort((sets.rows, is_control, owners))]
    kept = members.any(axis=1) | (psi.scale != "closed")
    labels = set_codes(mset)[1]
    return Bunch(
        y=padded[kept],
        cmat=pd.DataFrame(members[kept].astype(int), index=labels[kept], columns=names),
        detail=Bunch(
            inner=inner,
            trim=trim,
            lambda_=lambda_,
            scale=scale,
            permutational_t=psi.is_mean,
            anyinexact=n_inexact > 0,
        ),
    )


def mscorev(ymat: Any, inner: float = 0, trim: float = 3, lambda_: float = 0.5) -> Floats:
    """M-scores for a row per set, treated first and NaN padded, in the shape of `ymat`.

    Parameters
    ----------
    ymat : array-like
        The outcomes.
    inner, trim, lambda_ : float
        As in :class:`effmod.MScores`, where `lambda_` is `quantile`.

    Examples
    --------
    >>> mscorev([[5, 2], [1, 2]], trim=1).tolist()
    [[0.5, -0.5], [-0.25, 0.25]]
    """
    psi = checked_psi(MScores(inner=inner, trim=trim, quantile=lambda_, scale="global"))
    matrix, sets = _in_given_order(ymat)
    everyone = Subgroups.of(np.ones((sets.n_sets, 1), bool), ["All"])
    matrix[~np.isnan(matrix)] = _member_scores(sets, psi, everyone)
    return matrix


def separable1fc(ymat: Any, gamma: float = 1) -> Bunch:
    """Each set's score `tstat`, worst-case mean `expect` and variance `vari` at that mean.

    Parameters
    ----------
    ymat : array-like
        Scores, as from `mscorev`: a row per set, with the treated first and NaN padding.
    gamma : float
        The hidden bias Γ.

    Examples
    --------
    >>> separable1fc([[0.5, -0.5]], gamma=3).expect.tolist()
    [0.25]
    """
    gamma = checked_gamma(gamma)
    matrix, sets = _in_given_order(ymat)
    expect, vari = np.empty((2, sets.n_sets))
    for index, members in sets.by_size():
        scores = np.sort(sets.values[members], axis=0)
        centre = scores.mean(axis=0)
        mean, vari[index] = separable_bound(scores - centre, gamma)
        expect[index] = mean + centre
    return Bunch(tstat=matrix[:, 0], expect=expect, vari=vari)


def amplify(gamma: float, lambda_: Any) -> pd.Series:
    """The Δ that goes with each Λ in `lambda_`, indexed by Λ; see :func:`effmod.amplify`.

    Parameters
    ----------
    gamma : float
        Γ, above 1.
    lambda_ : float or array-like
        Values of Λ, each above Γ.

    Examples
    --------
    >>> amplify(2.2, [3, 7]).round(1).to_dict()
    {3: 7.0, 7: 3.0}
    """
    index = pd.Index(np.atleast_1d(lambda_), name="lambda")
    return pd.Series(_decision.amplify(gamma, lambda_), index=index, name="delta")


def _as_matrix(columns: Any) -> Any:
    if hasattr(columns, "to_frame") or np.ndim(columns) != 1:
        return columns
    return np.reshape(columns, (-1, 1))


def _in_given_order(ymat: Any) -> tuple[Floats, MatchedSets]:
    matrix = outcome_values(ymat).copy()
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        raise InputError("ymat must have a row per set and at least two columns, treated first.")
    checked = matched_sets(None, matrix)
    return matrix, MatchedSets(matrix[~np.isnan(matrix)], checked.offsets, checked.lone_treated)


def _member_scores(sets: MatchedSets, psi: Psi, subgroups: Subgroups) -> Floats:
    statistic = MStatistic(sets, subgroups, Axis.of(sets), psi)
    return statistic.member_scores(0.0)
