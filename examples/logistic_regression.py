"""Logistic regression on scikit-learn's breast cancer data, cross-validated on one encoding."""

import numpy as np
from dask.distributed import Client
from sklearn import datasets, linear_model
from sklearn.model_selection import cross_val_score

import dask_cec as cec
from dask_cec.ml import LogisticRegression

if __name__ == "__main__":
    features, labels = datasets.load_breast_cancer(return_X_y=True)

    with Client(n_workers=3, threads_per_worker=1), cec.encode(features) as X:
        scores = cross_val_score(LogisticRegression(), X, labels, cv=3)
        print(f"Accuracy on held-out rows: {scores.mean():.1%}")
        model = LogisticRegression().fit(X, labels)

    exact = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
    expected = exact.fit(features, labels).coef_
    error = np.linalg.norm(model.coef_ - expected) / np.linalg.norm(expected)
    print(f"Error against scikit-learn: {error:.1e}")
