"""Credentials that may not list a bucket, or read some of its keys."""

import numpy as np
import pytest

from dask_cec._errors import StoreUnreachableError
from dask_cec._store.location import Location
from s3_support import contents, deny
from store_support import load, read, write
from support import (
    assert_product,
)


@pytest.mark.parametrize("denied", ["list", "list other prefixes"])
def test_a_store_opens_grows_and_repairs_without_list_bucket(A, options, files, url, denied):
    A, location = A[:30], Location(url, options)
    generation = write(A, location).generation
    for key in "0/c.0.0", "1/zarr.json":
        files.rm_file(f"{url}/{generation}/shards/{key}")
    deny(url, denied)
    assert load(location, [5], parity_rows=3).saved == [5]
    found, reader = read(location)
    assert_product(found, A, np.eye(23))
    assert list(reader.stored()) == [0, 2, 3, 4, 5]
    # With no listing at all, a missing chunk cannot be told from a forbidden one.
    assert set(reader.unread) == ({"shard 0"} if denied == "list" else set())
    assert {*reader.problems, *reader.unread} == {"shard 0", "shard 1"}

    deny(url, "")
    write(A, location, overwrite=True)
    deny(url, denied)
    with pytest.raises(StoreUnreachableError, match="has been overwritten"):
        reader.stripe(0, scaled=True)


def test_a_new_store_needs_list_bucket_for_its_own_prefix(A, options, files, url):
    deny(url, "list")
    with pytest.raises(StoreUnreachableError, match="s3:ListBucket") as caught:
        write(A[:6], Location(url, options))
    assert caught.value.__context__ is None
    deny(url, "list other prefixes")
    assert not contents(files, url)
    write(A[:6], Location(url, options))
    assert np.array_equal(read(Location(url, options))[0], A[:6])


def test_a_shard_that_may_not_be_read_is_not_taken_for_absent(A, options, url):
    location = Location(url, options)
    write(A[:6], location)
    load(location, [5], parity_rows=3)
    deny(url, "read shard 5")
    with pytest.raises(StoreUnreachableError, match=r"shards/5/zarr.json.*PermissionError"):
        load(location, [5], parity_rows=3)
