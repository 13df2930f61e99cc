"""The processor that this process runs on, and the compiler for it."""

from __future__ import annotations

import ctypes
import itertools
import os
import platform
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

from .. import __version__
from ..errors import InputError
from .code_cache import kept
from .ir import Function

SIMD_VARIABLE = "GADFIT_DIST_SIMD"

TILE = 128  # points, or quadrature nodes, that go through a function together
STRIDE = TILE + 8  # between the rows of a tile: not a power of two, so that rows do not share cache sets
GROUP = 16  # rows are worked on in whole groups of this many values

CALL_NUMBER = 0  # the word of a kernel's memory that counts its calls

_AVX2 = ("sse4.2", "avx", "avx2", "fma", "bmi", "bmi2")
_AVX512 = (*_AVX2, "avx512f", "avx512dq", "avx512vl")

_LONGEST_OPTIMISED = 6000  # lines; the time to allocate registers well grows faster than the code

compiler_lock = threading.RLock()


@dataclass(frozen=True)
class Target:
    """A path of code generation. `libmvec_isa` is the letter of the vector ABI whose functions it may call."""

    name: str
    lanes: int
    features: tuple[str, ...] = ()
    libmvec_isa: str = ""


TARGETS = {
    "avx512": Target("avx512", 8, _AVX512, "e"),
    "avx2": Target("avx2", 4, _AVX2, "d"),
    "portable": Target("portable", 4),
}


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def available_targets() -> tuple[str, ...]:
    """The paths that this processor can run, the fastest first."""
    present = _llvm().get_host_cpu_features() if platform.machine().lower() in ("x86_64", "amd64") else {}
    return tuple(name for name, target in TARGETS.items() if all(present.get(f) for f in target.features))


def current_target() -> Target:
    return _target_named(os.environ.get(SIMD_VARIABLE))


@cache
def _target_named(name: str | None) -> Target:
    name = name or available_targets()[0]
    if name not in available_targets():
        raise InputError(f"{SIMD_VARIABLE} is {name!r}, but this processor runs only {', '.join(available_targets())}.")
    return TARGETS[name]


@cache
def libmvec() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None


@cache
def _processor(target: Target) -> tuple[str, str, str]:
    """The triple, the processor's name and its features."""
    llvm = _llvm()
    host = llvm.get_host_cpu_name() if target.features and target.name == available_targets()[0] else ""
    # The processor's name tunes the scheduling. Its features are listed, since a virtual machine may hide some.
    features = llvm.get_host_cpu_features().flatten() if host else ",".join(f"+{f}" for f in target.features)
    return llvm.get_process_triple(), host, features


@cache
def _target_machine(target: Target, level: int) -> Any:
    triple, host, features = _processor(target)
    maker = _llvm().Target.from_triple(triple)
    return maker.create_target_machine(cpu=host, features=features, opt=level, reloc="pic", codemodel="small")


def object_code(source: str, target: Target) -> bytes:
    """The generators hoist, unroll and vectorise by themselves, so only variables remain to be put in registers."""
    llvm, machine = _llvm(), _target_machine(target, 1 if source.count("\n") < _LONGEST_OPTIMISED else 0)
    with compiler_lock:
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return cast(bytes, machine.emit_object(module))


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(use_jit_link=platform.system() != "Windows")


_library_numbers = itertools.count()


class Routine:
    """A function in machine code, which lives as long as this object. Calling it releases the GIL."""

    def __init__(self, function: Function, target: Target, is_generic: bool = False) -> None:
        """A generic one holds nothing of a model and no address, so that it serves later processes too."""
        source = str(function.module)
        with compiler_lock:
            make = partial(object_code, source, target)
            recipe = f"{__version__} {_llvm().llvm_version_info} {_processor(target)}\n{source}"
            builder = _llvm().JITLibraryBuilder().add_object_img(kept(recipe, make) if is_generic else make())
            builder = builder.add_current_process().export_symbol(function.name)
            self._library = builder.link(_linker(), f"library{next(_library_numbers)}")
        self.address: int = self._library[function.name]
        self.call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(function.parameters))(self.address)


Builder = TypeVar("Builder", bound=Callable[..., Any])


def compiled_once(build: Builder) -> Builder:
    """Keep what `build` makes for good. Other code holds its address, so two threads must not each make one."""
    made: dict[tuple[Any, ...], Any] = {}

    @wraps(build)
    def get(*args: Any) -> Any:
        if args not in made:
            with compiler_lock:
                if args not in made:
                    made[args] = build(*args)
        return made[args]

    return cast(Builder, get)
