"""Other ways of dividing a log. Each gives gaps, in seconds, their chances of a start."""

import numpy as np


def _logs(gaps):
    return np.log(np.maximum(gaps, gaps[gaps > 0].min() / 3))[:, None]


def cut(gaps, seconds):
    return 1.0 * (gaps > seconds)


def otsu(gaps):
    """Cut where the variance between the two classes of log gaps is greatest. Ties are left out."""
    logs = np.sort(np.log(gaps[gaps > 0]))
    below = np.arange(1, len(logs))
    excess = np.cumsum(logs - logs.mean())[:-1]
    return cut(
        gaps, np.exp(logs[np.argmax(excess**2 / (below * (len(logs) - below)))]) * (1 + 1e-9)
    )


def mixture(gaps):
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(2, n_init=3, random_state=0).fit(_logs(gaps))
    return model.predict_proba(_logs(gaps))[:, model.means_.argmax()]


def hmm(gaps):
    from hmmlearn.hmm import GaussianHMM

    fits = [GaussianHMM(2, n_iter=100, tol=1e-4, random_state=s).fit(_logs(gaps)) for s in range(3)]
    best = max(fits, key=lambda model: model.score(_logs(gaps)))
    return best.predict_proba(_logs(gaps))[:, best.means_.argmax()]
