"""`decompose` and `fill` as scikit-learn transformers. Importing this needs scikit-learn."""

import numbers
from typing import Any, Self

import numpy as np
import torch

from ._runtime.extras import extra
from .solvers._result import Result
from .solvers._robust_tucker import decompose
from .solvers._slices.noise import noise_level
from .solvers._verdict.warnings import warn
from .tasks._fill.dense import Layout, Options, fill_dense
from .tasks._fill.rows import RowModel
from .tensors._checks import check_choice
from .tensors._labelled import nan_masked

extra("sklearn", "torch_trpca.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.decomposition import PCA  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustImputer", "RobustPCA"]

_FLOATS = [np.float64, np.float32]
_STILL = 2.0  # deviations of the noise


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that outliers do not sway, of data in which NaN means missing.

    `decompose` finds the outliers. They and the gaps are replaced by its low-rank part, and the
    rest is ordinary PCA, with which it agrees where there are neither. New samples are repaired by
    `Result.project`, each by itself.

    Args:
        n_components: how many components to keep. None keeps those of the low-rank part.
        rank: that of the low-rank part, in which the features' means count as one. None
            estimates it.
        random_state: an integer, a `numpy.random.RandomState` or None, as in scikit-learn.

    Attributes:
        components_: `(n_components_, n_features)`, orthonormal and strongest first.
        explained_variance_: the repaired data's variance along each, `(n_components_,)`.
        explained_variance_ratio_: the same, as shares of its whole variance.
        mean_: the repaired data's mean, `(n_features,)`.
        n_components_: the number kept.
        result_: the `Result` of `decompose`, with its `converged` and `uncertainty`.

    Raises:
        ValueError: in `fit`, an option is out of range.

    Examples:
        >>> import numpy as np, torch_trpca as trpca
        >>> from torch_trpca.sklearn import RobustPCA
        >>> x, truth = map(np.asarray, trpca.datasets.planted_tucker((200, 40), 3))
        >>> pca = RobustPCA().fit(x[:150])
        >>> repaired = pca.inverse_transform(pca.transform(x[150:]))
        >>> pca.n_components_, np.allclose(repaired, truth[150:], atol=0.01)
        (3, True)

    References:
        See `RobustTucker`, which this runs.
    """

    def __init__(
        self, n_components: int | None = None, *, rank: int | None = None, random_state: Any = 0
    ) -> None:
        self.n_components = n_components
        self.rank = rank
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.
            y: ignored.

        Returns:
            This estimator.

        Warns:
            ConvergenceWarning: ours, if `decompose` doubts its fit.
        """
        x = self._validated(X, reset=True, ensure_min_samples=2)
        wanted = self.n_components
        if wanted is not None and not (
            isinstance(wanted, numbers.Integral) and 1 <= int(wanted) <= min(x.shape)
        ):
            raise ValueError(
                f"n_components must be None or an integer from 1 to {min(x.shape)}, the lesser of "
                f"n_samples={x.shape[0]} and n_features={x.shape[1]}; got {wanted!r}"
            )
        result = decompose(x, self.rank, seed=_seed(self.random_state))
        count = _varying_components(result) if wanted is None else int(wanted)
        with np.errstate(invalid="ignore"):  # constant data has no shares of variance
            pca = PCA(count, svd_solver="full").fit(_repaired(result, x))
        self.result_, self._pca, self.n_components_ = result, pca, count
        self.components_, self.mean_ = pca.components_.astype(x.dtype), pca.mean_.astype(x.dtype)
        self.explained_variance_ = pca.explained_variance_.astype(x.dtype)
        self.explained_variance_ratio_ = pca.explained_variance_ratio_.astype(x.dtype)
        # For the likelihood: what PCA leaves of exact data is rounding, and no variance is less.
        pca.noise_variance_ = max(pca.noise_variance_, _noise(result) ** 2)
        pca.explained_variance_ = pca.explained_variance_.clip(pca.noise_variance_ * (1 + 1e-6))
        return self

    def transform(self, X: Any) -> Any:
        """Repair samples, and find their coordinates.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.

        Returns:
            `(n_samples, n_components_)`.
        """
        x, result = self._projected(X)
        return ((_repaired(result, x) - self.mean_) @ self.components_.T).astype(x.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Turn coordinates into samples, which have no gaps and no outliers.

        Args:
            X: `(n_samples, n_components_)`.

        Returns:
            `(n_samples, n_features)`.
        """
        check_is_fitted(self)
        coordinates = check_array(X, dtype=_FLOATS)
        if coordinates.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {coordinates.shape[1]} columns, but there are {self.n_components_} "
                "components; pass what transform returned"
            )
        return coordinates @ self.components_ + self.mean_

    def score_samples(self, X: Any) -> np.ndarray:
        """Tell how well each sample follows the low-rank part.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.

        Returns:
            The negative of `Result.slice_scores`, `(n_samples,)`: the lower, the more abnormal.
        """
        x, result = self._projected(X)
        return -result.slice_scores(x).cpu().numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Rate the components, as a grid search without a target needs.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.
            y: ignored.

        Returns:
            The mean log-likelihood of the repaired samples under probabilistic PCA.
        """
        x, result = self._projected(X)
        return float(self._pca.score(_repaired(result, x)))

    def _validated(self, X: Any, **options: Any) -> np.ndarray:
        return nan_masked(
            validate_data(self, X, dtype=_FLOATS, ensure_all_finite="allow-nan", **options)
        )

    def _projected(self, X: Any) -> tuple[np.ndarray, Result]:
        """Odd samples are expected here, so none draws a warning."""
        check_is_fitted(self)
        x = self._validated(X, reset=False)
        return x, self.result_._project(x, 0, None, warns=False)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        return _with_gaps_and_floats(super().__sklearn_tags__())


class RobustImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills NaN from the other features of a sample, unswayed by outliers.

    `fill` completes the training data, with no order among its rows. Each sample is then filled by
    itself, under the same model. A feature with no value in training is filled with 0.

    Args:
        outliers: "keep" them, or "replace" them as if they were missing.
        random_state: an integer, a `numpy.random.RandomState` or None, as in scikit-learn.

    Attributes:
        held_out_error_: each feature's root mean square error on hidden entries, `(n_features,)`.

    Raises:
        ValueError: in `fit`, an option is out of range, or there is no value at all.

    Examples:
        >>> import numpy as np
        >>> from torch_trpca.sklearn import RobustImputer
        >>> x = np.random.default_rng(0).normal(size=(200, 1)) * [1, 10, 100]
        >>> RobustImputer().fit(x).transform([[1, np.nan, 100]]).round(1).tolist()
        [[1.0, 10.0, 100.0]]

    References:
        See `fill`, which this runs.
    """

    def __init__(self, *, outliers: str = "keep", random_state: Any = 0) -> None:
        self.outliers = outliers
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn how the features go together.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.
            y: ignored.

        Returns:
            This estimator.

        Warns:
            ConvergenceWarning: ours, if X has gaps that are filled no better than by the means.
        """
        check_choice("outliers", self.outliers, ("keep", "replace"))
        x = self._validated(X, reset=True)
        if not (observed := ~x.isnan()).any():
            raise ValueError("X is all NaN, so there is nothing to learn from; give it some values")
        names = list(getattr(self, "feature_names_in_", ()))
        options = Options(replaces=True, smooth=False, seed=_seed(self.random_state))
        fills = fill_dense(x, observed, observed.any(0), Layout(columns=names), options)
        self._model = RowModel.learned(x, observed, fills)
        self.held_out_error_ = fills.held_out_error.numpy()
        if len(empty := (~observed.any(0)).nonzero()[:, 0]):
            listed = ", ".join(str(names[k] if names else k) for k in empty.tolist())
            warn(f"these features have no value, and are filled with 0: {listed}")
        return self

    def transform(self, X: Any) -> Any:
        """Fill the gaps.

        Args:
            X: `(n_samples, n_features)`, with NaN where a value is missing.

        Returns:
            An array of X's shape, with no NaN.
        """
        check_is_fitted(self)
        x = self._validated(X, reset=False)
        return self._model.filled(x, replaces=self.outliers == "replace").numpy()

    def _validated(self, X: Any, *, reset: bool) -> torch.Tensor:
        x = validate_data(self, X, dtype=_FLOATS, ensure_all_finite="allow-nan", reset=reset)
        return torch.from_numpy(np.array(x, order="C"))

    def __sklearn_tags__(self) -> Any:
        return _with_gaps_and_floats(super().__sklearn_tags__())


def _with_gaps_and_floats(tags: Any) -> Any:
    tags.input_tags.allow_nan = True
    tags.transformer_tags.preserves_dtype = ["float64", "float32"]
    return tags


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return check_random_state(random_state).randint(1 << 31)


def _repaired(result: Result, x: np.ndarray) -> np.ndarray:
    low_rank, sparse = (part.cpu().numpy() for part in result.split(x))
    return np.where(np.ma.getmaskarray(x) | (sparse != 0), low_rank, x).astype(np.float64)


def _noise(result: Result) -> float:
    return float(noise_level(result._verdict, result.low_rank))


def _varying_components(result: Result) -> int:
    """L's rank, less one if that one only holds the means, and so varies as the noise does."""
    low_rank = np.asarray(result.low_rank, np.float64)
    scales = result._verdict.slice_scales.cpu().numpy()[len(low_rank) :]
    strengths = np.linalg.svd((low_rank - low_rank.mean(0)) / scales, compute_uv=False)
    rank = result.low_rank._slice_unknowns(0)
    still = strengths[rank - 1] < _STILL * _noise(result) * len(low_rank) ** 0.5
    return max(1, rank - int(still))
