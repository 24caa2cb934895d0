"""The algorithms that estimate inner products, each in one file."""

from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.estimators.amplitude import Amplitude
from qcnn_pl.estimators.base import Estimator
from qcnn_pl.estimators.hadamard import Hadamard
from qcnn_pl.estimators.image import Image
from qcnn_pl.estimators.iterative import Iterative
from qcnn_pl.estimators.l2_sampling import L2Sampling
from qcnn_pl.estimators.matrix import Matrix
from qcnn_pl.estimators.mle import MaximumLikelihood

_QUANTUM = Hadamard(), Matrix(), Image(), Amplitude(), MaximumLikelihood(), Iterative()
SHIPPED: dict[str, Estimator] = {each.name: each for each in (*_QUANTUM, L2Sampling())}


def find(estimator: str | Estimator) -> Estimator:
    """The shipped estimator of this name, or the object itself."""
    if isinstance(estimator, Estimator):
        return estimator
    if estimator not in SHIPPED:
        raise InputError(f"estimator cannot be {estimator!r}. {suggest(estimator, SHIPPED)}")
    return SHIPPED[estimator]
