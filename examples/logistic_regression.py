"""Logistic regression on scikit-learn's breast cancer data, with scipy.optimize."""

import numpy as np
from dask.distributed import Client
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import dask_cec as cec


def objective(X, labels):
    def loss_and_gradient(w):
        scores = X.matvec(w)
        loss = (np.logaddexp(0, scores) - labels * scores).sum() + w @ w / 2
        return loss, X.rmatvec(expit(scores) - labels) + w

    return loss_and_gradient


def fit(function, size):
    return minimize(function, np.zeros(size), jac=True, method="L-BFGS-B", tol=1e-14).x


if __name__ == "__main__":
    features, labels = load_breast_cancer(return_X_y=True)
    A = np.column_stack([(features - features.mean(0)) / features.std(0), np.ones(len(labels))])

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        w = fit(objective(X, labels), A.shape[1])
        print(f"Accuracy on the training data: {np.mean((X.matvec(w) > 0) == labels):.1%}")

    expected = fit(objective(aslinearoperator(A), labels), A.shape[1])
    print(f"Error against NumPy: {np.linalg.norm(w - expected) / np.linalg.norm(expected):.1e}")
