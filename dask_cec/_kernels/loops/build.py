"""Compiling a library of loops to an object file, which needs no Numba to run.

Numba reads the processor to compile for from its environment, so each build gets a process.
"""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.extending import intrinsic

from dask_cec._kernels.loops.arithmetic import OPTIONS
from dask_cec._kernels.loops.signatures import Argument, ArrayOf, Library, TupleOf

types: Any = numba.types
config: Any = numba.config


def numba_type(argument: Argument) -> Any:
    if isinstance(argument, ArrayOf):
        dtype = getattr(types, argument.dtype)
        return types.Array(dtype, argument.ndim, "C", readonly=not argument.is_written)
    if isinstance(argument, TupleOf):
        return types.Tuple([types.boolean] * argument.length)
    return {int: types.int64, float: types.float64, None: types.none}[argument]


def loop(module: str, name: str) -> Any:
    return getattr(import_module(f"dask_cec._kernels.loops.{module}"), name)


def _value(context: Any, builder: Any, argument: Argument, words: Iterator[Any]) -> Any:
    """Write the code that makes one argument from the next words."""
    kind = numba_type(argument)
    if argument is int:
        return next(words)
    if argument is float:
        return builder.bitcast(next(words), ir.DoubleType())
    if not isinstance(argument, ArrayOf):
        return context.get_constant_null(kind)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(argument.ndim)]
    itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    strides = [itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


def _entry(function: Any, arguments: tuple[Argument, ...]) -> Any:
    """Return a C function that calls ``function``, given the address of its arguments' words."""
    all_types = types.Tuple([numba_type(argument) for argument in arguments])

    def write(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        def words() -> Iterator[Any]:
            address = given[0]
            while True:
                yield builder.load(address)
                address = builder.gep(address, [context.get_constant(types.intp, 1)])

        unread = words()
        values = [_value(context, builder, argument, unread) for argument in arguments]
        return context.make_tuple(builder, all_types, values)

    unpacked: Callable[..., Any] = intrinsic(lambda _, words: (all_types(words), write))
    options = {name: OPTIONS[name] for name in ("error_model", "_nrt")}
    compile_for_c: Any = numba.cfunc(types.void(types.CPointer(types.int64)), **options)

    def entry(words: Any) -> None:
        function(*unpacked(words))

    return compile_for_c(entry)


def object_code(library: Library, processor: str, features: str) -> bytes:
    """Return an object file with a function ``cec_<name>(int64 *words)`` for each loop."""
    linked = None
    for (module_name, name), arguments in library.items():
        # This joins a sparse row's group of columns into one vector. Elsewhere it would pair up
        # terms of a loss, whose loop could then not be vectorised.
        config.SLP_VECTORIZE = module_name == "columns"
        entry = _entry(loop(module_name, name), arguments)
        module = llvm.parse_assembly(entry.inspect_llvm())
        for symbol in *module.functions, *module.global_variables:
            if symbol.name == entry.native_name:
                symbol.name = f"cec_{name}"
            elif not symbol.is_declaration:
                symbol.linkage = "internal"
        if linked is None:
            linked = module
        else:
            linked.link_in(module)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(processor, features, opt=3, jit=True)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(linked, builder)
    _require_no_outside_calls(linked)
    code: bytes = machine.emit_object(linked)
    return code


def _require_no_outside_calls(module: Any) -> None:
    """Refuse code that needs Numba's own library. LLVM would end the process that loaded it."""
    symbols = *module.functions, *module.global_variables
    needed = [s.name for s in symbols if s.is_declaration and not s.name.startswith("llvm.")]
    if needed:
        raise RuntimeError(f"The compiled loops refer to {', '.join(needed)}.")
