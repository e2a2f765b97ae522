"""Other ways of dividing a log. Each gives a user's gaps, in seconds, their chances of a start."""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from sklearn.mixture import GaussianMixture


def _logs(gaps):
    return np.log(np.maximum(gaps, gaps[gaps > 0].min() / 3))[:, None]


def cut(gaps, seconds):
    return 1.0 * (gaps > seconds)


def mixture(gaps):
    model = GaussianMixture(2, n_init=3, random_state=0).fit(_logs(gaps))
    return model.predict_proba(_logs(gaps))[:, model.means_.argmax()]


def hmm(gaps):
    fits = [GaussianHMM(2, n_iter=100, tol=1e-4, random_state=s).fit(_logs(gaps)) for s in range(3)]
    best = max(fits, key=lambda model: model.score(_logs(gaps)))
    return best.predict_proba(_logs(gaps))[:, best.means_.argmax()]
