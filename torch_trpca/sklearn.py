"""`decompose` as a scikit-learn transformer. Importing this module needs scikit-learn."""

import numbers
from typing import Any, Self

import numpy as np

from ._runtime.extras import extra
from .solvers._result import Result
from .solvers._robust_tucker import decompose
from .solvers._slices.noise import noise_level
from .tensors._labelled import nan_masked

extra("sklearn", "torch_trpca.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.decomposition import PCA  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustPCA"]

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
        wanted, seed = self.n_components, self.random_state
        if wanted is not None and not (
            isinstance(wanted, numbers.Integral) and 1 <= int(wanted) <= min(x.shape)
        ):
            raise ValueError(
                f"n_components must be None or an integer from 1 to {min(x.shape)}, the lesser of "
                f"n_samples={x.shape[0]} and n_features={x.shape[1]}; got {wanted!r}"
            )
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(1 << 31)
        result = decompose(x, self.rank, seed=int(seed))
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
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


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
