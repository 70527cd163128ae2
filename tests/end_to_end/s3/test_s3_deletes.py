"""Deletes on S3 touch only the store's own keys, whatever its name."""

import dask.array as da
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._errors import CECWarning, StoreUnreachableError
from dask_cec._store.location import Location
from s3_support import KINDS, contents, deny, generations
from store_support import abandon, read, write
from support import (
    assert_all_products,
)


@pytest.mark.parametrize(
    ("kind", "name"), [("url", "r?n*"), ("url", "run"), ("wrapped object", "run[1]")]
)
def test_deletes_touch_only_their_own_keys(A, options, files, url, kind, name):
    A, bucket = A[:6], url.removesuffix("/a.zarr")
    for key in "zarr.json", f"g-{'0' * 32}/zarr.json":
        files.pipe_file(f"{bucket}/run1/{key}", b"another store's")
    before = contents(files, url)
    location = KINDS[kind](f"{bucket}/{name}", options)
    abandon(write(A, location, commit=False))
    assert contents(files, url) == before

    old = write(-A, location).generation
    files.pipe_file(f"{bucket}/{name}/{old}/", b"")  # as a console makes for a folder
    kept = write(A, location, overwrite=True).generation
    assert np.array_equal(read(location)[0], A)
    after = contents(files, url)
    assert before.items() <= after.items()
    assert {key.split("/")[2] for key in after.keys() - before.keys()} == {"zarr.json", kept}


def test_encode_spares_other_stores_and_warns_of_refused_deletes(rig, A, options, files, url):
    A = A[:30]
    write(A[:6], Location(url.replace("a.zarr", "run1.zarr"), options))
    before = contents(files, url)
    with pytest.raises(ValueError, match="nan at row"):
        cec.encode(
            da.from_array(A) * np.nan, url.replace("a.zarr", "run[1].zarr"), storage_options=options
        )
    assert contents(files, url) == before

    write(-A, Location(url, options))
    deny(url, "delete")
    with pytest.warns(CECWarning, match="files remain.*Access Denied"):
        X = cec.encode(A, url, storage_options=options, overwrite=True)
    assert_all_products(X, A)
    assert len(generations(files, url)) == 2
    deny(url, "")
    write(A[:6], Location(url, options), overwrite=True)
    assert len(generations(files, url)) == 1


@pytest.mark.parametrize("name", ["data?versionId=1", "/data", "data::copy"])
def test_a_name_that_the_driver_would_change_is_refused(A, options, files, url, name):
    files.pipe_file(url.replace("a.zarr", "data"), b"precious")
    before = contents(files, url)
    with pytest.raises(StoreUnreachableError, match=r"Cannot open .* Choose"):
        write(A, Location(url.replace("a.zarr", name), options), overwrite=True)
    assert contents(files, url) == before
