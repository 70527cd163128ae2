"""Laying out what a fitted model is given in that model's own columns, by their names."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import fitting
from dask_cec._errors import warn
from dask_cec._inputs import frames
from dask_cec._inputs.features import Features
from dask_cec._inputs.pieces import names_of
from dask_cec._inputs.raw import Derived, Raw, UnseenLevels
from dask_cec.ml._inputs import column_names, is_handle
from dask_cec.ml._types import Array, Handle


def laid_out(X: Any, features: Features, width: int) -> Any:
    """Return ``X`` if it has these columns as it is, or else `Raw` or `Derived`.

    None if it must be taken in its own order, since names cannot tell.
    """
    missing = features.schema.missing
    if is_handle(X) and isinstance(missing, int | float) and _may_hold_markers(X):
        warn(
            f"The model takes {missing} for a gap, and X was encoded with no missing= or impute=. "
            "If X has such gaps they count as data, so encode it as for the fit."
        )
    if features.names is not None and is_handle(X) and column_names(X) is not None:
        return _of_handle(X, features)
    if features.names is not None and frames.is_frame(X):
        by_name = _of_frame(X, features, width)
        if by_name is not None:
            return by_name
    is_array = not (is_handle(X) or isinstance(X, Raw | Derived))
    if is_array and features.has_gaps and X.shape[1] == width:
        whole_rows = X.rechunk({1: -1}) if isinstance(X, da.Array) else X
        return Raw(whole_rows, features, width, is_by_name=False)
    return None


def _may_hold_markers(X: Handle) -> bool:
    schema = fitting.features(X).schema
    return schema.missing is None and schema.fills is None


def _of_handle(X: Handle, features: Features) -> Any:
    theirs = fitting.features(X)
    if theirs.names == features.names:
        return X
    assert features.names is not None
    assert theirs.names is not None
    if len(theirs.names) == len(features.names) and set(theirs.names).isdisjoint(features.names):
        return None
    unseen = UnseenLevels()
    mapping = features.of_columns(theirs, unseen.__setitem__)
    if mapping is None:
        raise _lacking_error(features.names, theirs.names)
    if unseen:
        warn(unseen.message())
    return Derived(fitting.precise(X), *mapping)


def _of_frame(X: Any, features: Features, width: int) -> Any:
    assert features.names is not None
    given = names_of(X)
    is_from_a_table = bool(features.schema.categories) or features.schema.fills is not None
    if tuple(given) == features.names and not (is_from_a_table or features.has_gaps):
        return X
    # A scaler's frame, or one of dummies, has a column for each level.
    expanded = Features.named(features.names)
    raw = expanded if features.is_scaled else features
    if set(given) >= set(raw.sources):
        return Raw(X, raw, width, is_by_name=True)
    if set(given) >= set(features.names):
        return Raw(X[list(features.names)], features, width, is_by_name=False)
    if not features.has_categories and len(given) == width and set(given).isdisjoint(raw.sources):
        return None
    error = _lacking_error(raw.sources, given)
    if features.is_scaled and features.schema.categories:
        error.add_note("The model was fitted to scaled columns. Put ml.StandardScaler before it.")
    raise error


def _lacking_error(needed: Any, given: Any) -> ValueError:
    absent = sorted(set(needed) - set(given))
    listed = "".join(f"- {name}\n" for name in absent[:5])
    if len(absent) > 5:
        listed += "- ...\n"
    # These are scikit-learn's words, which programs may look for.
    return ValueError(
        "The feature names should match those that were passed during fit.\n"
        f"Feature names seen at fit time, yet now missing:\n{listed}Add those columns."
    )


def scaled(X: Raw, center: Any, scale: Any) -> Raw:
    """Return raw rows that are standardised once they are laid out."""
    if X.scaling is not None:
        earlier_center, earlier_scale = X.scaling
        center = earlier_center + center * earlier_scale
        scale = earlier_scale * scale
    return replace(X, scaling=(center, scale))


def by_name(W: Array, old: Any, new: Any) -> Array:
    """Return rows of ``W`` in the order of the names ``new``. A new one has zeros."""
    place_of = {name: place for place, name in enumerate(old)}
    padded = np.vstack([W, np.zeros(W.shape[1])])
    return padded[[place_of.get(name, -1) for name in new]]
