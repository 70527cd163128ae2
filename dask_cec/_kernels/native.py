"""Running an object file of loops. That takes LLVM's linker, but neither Numba nor its compiler."""

import ctypes
import hashlib
import struct
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels.loops.signatures import Argument, ArrayOf, Library

# Each loop of a library, by name.
Functions = dict[str, Callable[..., None]]

# The levels of x86-64, best first, and what each needs beyond the next.
_X86_LEVELS = {
    "x86-64-v4": {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"},
    "x86-64-v3": {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"},
}
# It releases the GIL.
_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_char_p)

# A vector that is not given. About half of a call's arrays are, and an address is slow to get.
NOTHING = np.empty(0)
_WORDS_OF_NOTHING = NOTHING.ctypes.data, 0
_VECTOR = ArrayOf("float64")


class Processor(NamedTuple):
    """What code is compiled for, in LLVM's terms."""

    name: str
    features: str = ""

    @property
    def label(self) -> str:
        """A name for files. Virtual machines hide features, so a model's name is not enough."""
        digest = hashlib.sha256(self.features.encode()).hexdigest()[:8]
        return f"{self.name}-{digest}" if self.features else self.name


@cache
def _llvm() -> Any:
    llvm = import_module("llvmlite.binding")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def platform() -> str:
    """Return the architecture and the system that an object file is for."""
    return str(_llvm().get_process_triple())


def portable_processors() -> list[Processor]:
    """Return a few processors, best first, of which any of this platform's can run one's code."""
    levels = [*_X86_LEVELS, "x86-64-v2"] if platform().startswith("x86_64") else ["generic"]
    return [Processor(level) for level in levels]


@cache
def usable_processors() -> list[Processor]:
    """Return this machine's own processor, and then the portable ones whose code it can run."""
    try:
        features = _llvm().get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on this platform
        return portable_processors()[-1:]
    usable = []
    for processor in reversed(portable_processors()):
        if not all(map(features.get, _X86_LEVELS.get(processor.name, ()))):
            break
        usable.append(processor)
    return [Processor(_llvm().get_host_cpu_name(), features.flatten()), *reversed(usable)]


def load(code: bytes, library: Library) -> Functions:
    """Link an object file that `build.object_code` has made for ``library``."""
    llvm = _llvm()
    machine = llvm.Target.from_triple(platform()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return {name: _Function(engine, name, arguments) for (_, name), arguments in library.items()}


class _Function:
    """One loop. It checks its arrays' types and layout, but not their lengths."""

    def __init__(self, engine: Any, name: str, arguments: tuple[Argument, ...]) -> None:
        # The engine owns the machine code.
        self._engine = engine
        self._call = _C_FUNCTION(engine.get_function_address(f"cec_{name}"))
        self._arguments = arguments
        self._dtypes = [np.dtype(a.dtype) if isinstance(a, ArrayOf) else None for a in arguments]
        self._layout = struct.Struct("".join(map(_format_of, arguments)))

    def __call__(self, *values: Any) -> None:
        words: list[float] = []
        for argument, dtype, value in zip(self._arguments, self._dtypes, values, strict=True):
            if value is NOTHING and argument == _VECTOR:
                words += _WORDS_OF_NOTHING
            elif isinstance(argument, ArrayOf):
                flags = value.flags
                is_laid_out = flags.carray if argument.is_written else flags.c_contiguous
                is_typed = value.dtype == dtype and value.ndim == argument.ndim
                if not (is_typed and is_laid_out and flags.aligned):
                    raise TypeError(f"A loop takes {argument}; got {value.dtype}, {flags}.")
                words.append(value.ctypes.data)
                words += value.shape
            elif argument is int or argument is float:
                words.append(value)
        self._call(self._layout.pack(*words))


def _format_of(argument: Argument) -> str:
    """Return an argument's words in the notation of `struct`."""
    if isinstance(argument, ArrayOf):
        return "P" + "q" * argument.ndim
    return "q" if argument is int else "d" if argument is float else ""
