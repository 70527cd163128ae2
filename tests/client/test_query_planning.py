"""The lazy tests again, with ``array.query-planning`` on. Dask reads it once, as it is imported."""

import os
import subprocess
import sys

import dask.array as da
import pytest

from support import ROOT

# One test for each way that a Dask array is built or read, to keep this run short.
LAZY_TESTS = [
    "test_query_planning.py::test_the_setting_decides_what_an_array_is",
    "test_products.py::test_lazy_products[numpy vector]",
    "test_products.py::test_lazy_products[dask block]",
    *(
        f"test_products.py::test_placement_holds_whatever_the_result_feeds[from_array-{feed}]"
        for feed in ("persisted", "optimised first", "plus zero", "delayed", "pickled")
    ),
    "test_products.py::test_a_plain_compute_is_row_blocks_and_one_reduction",
    "test_products.py::test_products_feed_products",
    "test_products.py::test_results_come_back_in_order_beside_other_arrays",
    "test_products.py::test_lazy_inputs_as_people_have_them[xarray on dask]",
    "test_products.py::test_degenerate_shapes[shape6-from_array]",
    "test_zarr_sources.py::test_workers_read_only_the_zarr_arrays_that_they_see[relative]",
    "test_zarr_sources.py::test_workers_read_only_the_zarr_arrays_that_they_see[not shared]",
    "test_zarr_sources.py::test_a_wrapped_zarr_array_obeys_the_same_rule[dask-not shared]",
    "test_zarr_sources.py::test_a_wrapped_zarr_array_obeys_the_same_rule[dask-memory://]",
    "test_zarr_sources.py::test_a_zip_that_is_open_for_writing_survives[zarr]",
    "test_dask_sources.py::test_a_graph_read_on_the_client_may_use_futures_and_products",
    "test_dask_sources.py::test_a_dask_source_may_be_persisted_or_shuffled",
    "test_zarr_sources.py::test_an_operand_that_workers_do_not_see_is_never_zeros",
    "test_file_sources.py::test_a_masked_cell_is_named[dask]",
    "test_inputs.py::test_frames[sparse-dask]",
    "test_large_results.py::test_chunks[numpy]",
    "test_large_results.py::test_chunks[dask]",
    "test_dtype.py::test_every_source_is_rounded_and_an_overflow_is_named[dask]",
    "test_sparse.py::test_sparse_input_as_people_have_it[dask of coo_matrix]",
    "test_operator.py::test_transposes_are_whole_handles",
    "test_standardized.py::test_lazy_products[numpy-f4]",
    "test_standardized.py::test_lazy_products[dask-c16]",
    "test_standardized.py::test_the_correction_reads_an_operand_as_the_product_does[on disk]",
]
SETTING = "DASK_ARRAY__QUERY_PLANNING"


def test_the_setting_decides_what_an_array_is():
    assert hasattr(da.ones(1), "expr") == (os.environ.get(SETTING) == "True")


@pytest.mark.timeout(400)
def test_the_lazy_tests_pass_with_query_planning_on(tmp_path):
    tests = [f"{ROOT}/tests/client/{test}" for test in LAZY_TESTS]
    options = "-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *tests],
        env=os.environ | {SETTING: "True"},
        cwd=tmp_path.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
