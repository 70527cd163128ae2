"""Labels, weights and offsets, checked. They are all in memory, or all in the matrix's store."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np
from sklearn.utils import check_array, column_or_1d

from dask_cec._client import fitting
from dask_cec._client.fitting import StoredRows
from dask_cec._inputs import arguments, arrays, frames, lazy
from dask_cec._ops import row_rules
from dask_cec._ops.labels import Distinct, GroupTotals, LabelSums, SumLabels, Totals
from dask_cec.ml._inputs import refuse_masked
from dask_cec.ml._types import Array, Handle

# An entry for each row.
Values: TypeAlias = Array | StoredRows


class RowData(NamedTuple):
    """What a linear model has for each row, besides its columns."""

    y: Values
    weights: Values | None = None
    offset: Values | None = None

    def mapped(self, function: Callable[[Any], Values]) -> "RowData":
        weights, offset = (None if values is None else function(values) for values in self[1:])
        return RowData(function(self.y), weights, offset)

    def sums(self, op: SumLabels, groups: Values | None = None) -> list[LabelSums]:
        """Return those of each group."""
        found = fitting.on_row_data(op, {**self._asdict(), "groups": groups})
        return found or [LabelSums()] * op.groups

    def totals(self, groups: Values | None = None, count: int = 1) -> Totals:
        """Return those of so many groups."""
        height = len(self.y)
        if not height or (self.weights is None and groups is None):
            return Totals(np.full(count, height), np.full(count, float(height)))
        inputs = {"weights": self.weights, "groups": groups}
        totals: Totals = fitting.on_row_data(GroupTotals(count), inputs)
        return totals


def in_memory(values: Any, name: str) -> Any:
    """Load labels or weights. pandas' own types become NumPy's of the same kind."""
    if isinstance(values, StoredRows):
        return values.loaded()
    if lazy.is_lazy(values):
        values = lazy.loaded(values)
    elif dask.is_dask_collection(values):
        values = values.compute()
    elif arguments.may_read_zarr(values):
        arguments.require_present(values)
        values = arrays.loaded(values[...])
    refuse_masked(values, name)
    return frames.plain_values(values, name) if frames.is_pandas(values) else values


def left_in_the_store(X: Handle, row_data: dict[str, Any]) -> dict[str, Any]:
    """Return the row data as `StoredRows` if all of it is the handle's own, or else as it came."""
    given = {name: values for name, values in row_data.items() if values is not None}
    stored = {name: fitting.stored(X, values) for name, values in given.items()}
    if all(values is not None for values in stored.values()):
        return row_data | stored
    return {n: v.loaded() if isinstance(v, StoredRows) else v for n, v in row_data.items()}


def require_rows(X: Any, **row_data: Values | None) -> None:
    """Refuse row data of another length than ``X``, if that is known before it is encoded."""
    height = X.shape[0]
    for name, array in row_data.items():
        if array is not None and isinstance(height, Integral) and len(array) != height:
            raise ValueError(
                f"X has {height} rows and {name} has {len(array)}: inconsistent numbers of "
                "samples. Give one entry for each row."
            )


def _given_targets(y: Any) -> Any:
    if y is None:
        # scikit-learn's checks look for these words.
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return in_memory(y, "y")


def _real(values: StoredRows, name: str) -> StoredRows:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real numbers; got text or complex numbers.")
    return values


def _one_column(y: StoredRows) -> StoredRows:
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"y should be a 1d array; got shape {y.shape}.")
    return y.with_axes(1)


def as_targets(y: Any, *, several: bool) -> Values:
    """Return ``y`` as real numbers. It may have a column for each target only with ``several``."""
    if isinstance(y, StoredRows):
        return _real(y if several else _one_column(y), "y")
    targets: Array = check_array(_given_targets(y), ensure_2d=False, dtype=float, input_name="y")
    return targets if several else column_or_1d(targets, warn=True)


def in_columns(y: Values) -> Values:
    return y.with_axes(2) if isinstance(y, StoredRows) else y.reshape(len(y), -1)


def as_labels(y: Any) -> tuple[Array, Values]:
    """Return the classes in order, and each row's index among them, in a narrow type."""
    if isinstance(y, StoredRows):
        if y.dtype.kind in "fc":
            _require_whole(_real(y, "y").examples().values)
        distinct = fitting.on_row_data(Distinct(), {"y": _one_column(y)})
        classes = distinct if y.texts is None else np.array(y.texts, object)[distinct]
        return classes, codes_among(y, classes)
    labels = column_or_1d(_given_targets(y), warn=True)
    if labels.dtype.kind == "O":
        # Sorting a million objects takes longer than the fit.
        texts = set(labels.tolist())
        if not all(isinstance(label, str) for label in texts):
            raise ValueError(
                "Unknown label type: y holds objects that are not all strings. Drop the rows with "
                "no label, and convert the rest to strings or whole numbers."
            )
        code_of = {label: code for code, label in enumerate(sorted(texts))}
        codes = np.fromiter(map(code_of.__getitem__, labels), np.intp, len(labels))
        return np.array(list(code_of), object), codes
    classes = np.unique(labels)
    check_array(classes, ensure_2d=False, dtype=None, input_name="y")
    _require_whole(classes)
    if len(classes) == 2:
        return classes, labels == classes[1]
    return classes, classes.searchsorted(labels).astype(np.min_scalar_type(len(classes)))


def _require_whole(labels: Array) -> None:
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(
            f"Unknown label type: y is continuous, with values like {labels[labels % 1 > 0][0]}. "
            "Give classes as whole numbers or strings, or fit a regressor."
        )


def codes_among(y: StoredRows, classes: Array) -> StoredRows:
    """Return each label's index among the sorted ``classes``, or their number if it is none."""
    y = _one_column(y)
    if (y.texts is None) != (classes.dtype.kind in "biuf"):
        raise ValueError(
            f"y and the classes {classes.tolist()[:5]} mix text and numbers. Convert y."
        )
    keys = classes
    codes = np.arange(len(classes) + 1, dtype=np.min_scalar_type(len(classes)))
    if y.texts is not None:
        code_of = {label: code for code, label in enumerate(classes.tolist())}
        keys = np.arange(len(y.texts))
        codes = codes[[code_of.get(text, -1) for text in (*y.texts, None)]]
    return y.by(row_rules.Lookup(y.rule, keys, codes))


def times_class_weights(rows: RowData, factors: Array) -> RowData:
    """Return the rows with their classes' weights in their own."""
    y, weights, _ = rows
    if not isinstance(y, StoredRows):
        of_classes = factors[y.astype(np.intp)]
        return rows._replace(weights=of_classes if weights is None else of_classes * weights)
    rule: row_rules.RowRule = row_rules.Lookup(
        y.rule, np.arange(len(factors)), np.append(factors, 0)
    )
    if isinstance(weights, StoredRows):
        rule = row_rules.Times(rule, weights.rule)
    return rows._replace(weights=y.by(rule))


def paired(groups: Values, codes: Values, classes: int) -> Values:
    """Return one number for each pair of a row's group and its class."""
    if isinstance(groups, StoredRows) and isinstance(codes, StoredRows):
        return codes.by(row_rules.Pairs(groups.rule, codes.rule, classes))
    return np.asarray(np.asarray(groups, np.intp) * classes + np.asarray(codes))


def as_weights(given: Any, rows: int) -> Values | None:
    """Return ``sample_weight`` as a checked number for each row, or None."""
    if given is None:
        return None
    weights: Values
    if isinstance(given, StoredRows):
        weights = _real(given, "sample_weight")
    else:
        given = np.full(rows, given) if np.isscalar(given) else in_memory(given, "sample_weight")
        weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight must have one number for each of the {rows} rows; got shape "
            f"{weights.shape}."
        )
    examples = fitting.examples_of(weights).values
    if examples.min() < 0:
        raise ValueError(f"sample_weight has {examples.min():g}. Give weights of 0 or more.")
    if not examples.any():
        raise ValueError("Every sample weight is zero. Give some row a weight above zero.")
    return weights


def as_offsets(given: Any, rows: int, outputs: int) -> Values | None:
    """Return ``offset`` as checked numbers, with an axis for the outputs if there are several."""
    if given is None:
        return None
    offset = given if isinstance(given, StoredRows) else np.asarray(in_memory(given, "offset"))
    if offset.dtype.kind not in "biuf":
        raise ValueError(f"offset must be real numbers; got dtype {offset.dtype}.")
    shape = (rows,) if outputs == 1 else (rows, outputs)
    if outputs == 1 and offset.shape in ((), (rows, 1)):
        if isinstance(offset, StoredRows):
            offset = offset.with_axes(1)
        else:
            offset = np.broadcast_to(offset.reshape(-1), shape)
    if offset.shape != shape:
        each = "row" if outputs == 1 else "row and class"
        raise ValueError(
            f"offset must have one number for each {each}, in the shape {shape}; got shape "
            f"{offset.shape}."
        )
    if isinstance(offset, StoredRows):  # those are finite
        return offset
    arguments.require_finite_offsets(offset)
    return offset.astype(float, copy=False)


def with_weight(X: Handle, weights: Values | None) -> tuple[Handle, Callable[[Any], Values]]:
    """Return a view of the rows that have a weight, and what takes those rows of any row data.

    The others would count in the columns' statistics.
    """
    if weights is None or fitting.examples_of(weights).values.all():
        return X, lambda values: values
    if isinstance(weights, StoredRows):
        view = fitting.where(X, weights.by(row_rules.IsPositive(weights.rule)))
        return view, lambda values: fitting.on_rows_of(view, values)
    kept = weights > 0
    return X[kept], lambda values: values[kept]


def weighted_rows(X: Handle, rows: RowData) -> tuple[Handle, RowData]:
    """Leave out the rows of no weight."""
    require_rows(X, y=rows.y)
    view, take = with_weight(X, rows.weights)
    return view, rows.mapped(take)
