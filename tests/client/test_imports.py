"""What importing the package needs, and what it brings along."""

import subprocess
import sys

# Dask imports scipy.sparse, which in older SciPys imports its linalg.
PROGRAM = """
import sys
sys.modules["sklearn"] = None
import dask.array
before = set(sys.modules)
import dask_cec
print([name for name in set(sys.modules) - before if name.startswith("scipy")])
import dask_cec.ml
"""


def test_scipy_is_imported_where_it_is_used_and_only_the_estimators_need_scikit_learn():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout == "[]\n"
    assert "ImportError: dask_cec.ml needs scikit-learn" in done.stderr
