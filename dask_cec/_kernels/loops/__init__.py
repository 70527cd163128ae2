"""The source of the compiled loops. A digest of this folder names what is compiled from it.

`kinds` and `signatures` are shared with the callers. The rest imports Numba, and runs only in the
child process that `build` is for.
"""
