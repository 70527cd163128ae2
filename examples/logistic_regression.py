"""Logistic regression on scikit-learn's breast cancer data, through X.objective."""

import numpy as np
from dask.distributed import Client
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import dask_cec as cec


def logistic(z, y):
    """Runs on the workers. Returns each row's loss, and its derivative by the row's score z."""
    return np.logaddexp(0, z) - y * z, expit(z) - y


def fit(Z, labels):
    """Return the coefficients. The last is the intercept, which has no penalty."""
    objective = Z.objective(logistic, labels)
    penalized = np.arange(Z.shape[1]) < Z.shape[1] - 1

    def with_penalty(w):
        value, gradient = objective(w)
        return value + w @ (penalized * w) / 2, gradient + penalized * w

    return minimize(with_penalty, np.zeros(Z.shape[1]), jac=True, method="L-BFGS-B", tol=1e-14).x


if __name__ == "__main__":
    features, labels = load_breast_cancer(return_X_y=True)
    A = np.column_stack([features, np.ones(len(labels))])

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        center = X.mean(axis=0)
        center[-1] = 0  # so that the column of ones stays ones
        Z = X.standardized(center=center)
        w = fit(Z, labels)
        print(f"Accuracy on the training data: {np.mean((Z.matvec(w) > 0) == labels):.1%}")

    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(scale(features), labels)
    expected = np.append(model.coef_, model.intercept_)
    error = np.linalg.norm(w - expected) / np.linalg.norm(expected)
    print(f"Error against scikit-learn: {error:.1e}")
