"""Logistic regression on scikit-learn's breast cancer data, through X.objective."""

import numpy as np
from dask.distributed import Client
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import dask_cec as cec


def fit(Z, labels):
    """Return the coefficients. The last is the intercept, which has no penalty."""
    objective = Z.objective("logistic", labels, intercept=True)
    penalized = np.append(np.ones(Z.shape[1]), 0)

    def with_penalty(w):
        value, gradient = objective(w)
        return value + w @ (penalized * w) / 2, gradient + penalized * w

    return minimize(with_penalty, 0 * penalized, jac=True, method="L-BFGS-B", tol=1e-14).x


if __name__ == "__main__":
    features, labels = load_breast_cancer(return_X_y=True)

    with Client(n_workers=3, threads_per_worker=1), cec.encode(features) as X:
        Z = X.standardized()
        w = fit(Z, labels)
        predicted = Z.matvec(w[:-1]) + w[-1] > 0
        print(f"Accuracy on the training data: {np.mean(predicted == labels):.1%}")

    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(scale(features), labels)
    expected = np.append(model.coef_, model.intercept_)
    error = np.linalg.norm(w - expected) / np.linalg.norm(expected)
    print(f"Error against scikit-learn: {error:.1e}")
