"""The processor that this process runs on, and the compiler for it."""

from __future__ import annotations

import ctypes
import itertools
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

from .. import __version__
from ..errors import InputError
from ..forking import lock_that_forks_wait_for
from .code_cache import kept
from .ir import ADDRESS_TABLE, FIRST_FUNCTION, Function

SIMD_VARIABLE = "GADFIT_DIST_SIMD"
LISTINGS_VARIABLE = "GADFIT_DIST_LISTINGS"

TILE = 128  # points, or quadrature nodes, that go through a function together
STRIDE = TILE + 8  # between the rows of a tile: not a power of two, so that rows do not share cache sets
GROUP = 16  # rows are worked on in whole groups of this many values
LINE = 8  # words in a line of the processor's cache

CALL_NUMBER = 0  # the word of a kernel's memory that counts its calls
NODE_COUNT = 2  # the word that counts the nodes at which integrands were evaluated, as a double
MOST_NODES = 1  # the word after the cancel flag, which limits that count

_AVX2 = ("sse4.2", "avx", "avx2", "fma", "bmi", "bmi2")
_AVX512 = (*_AVX2, "avx512f", "avx512dq", "avx512vl")

_LONGEST_OPTIMISED = 6000  # lines; the time to allocate registers well grows faster than the code

compiler_lock = lock_that_forks_wait_for()


@dataclass(frozen=True, eq=False)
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
def _llvm() -> ModuleType:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return cast(ModuleType, llvm)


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


class _Processor(NamedTuple):
    triple: str
    name: str  # tunes the scheduling; empty for any processor
    features: str


@cache
def _processor(target: Target) -> _Processor:
    llvm = _llvm()
    if target.features and target.name == available_targets()[0]:
        # The features are listed beside the name, since a virtual machine may hide some.
        return _Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    return _Processor(llvm.get_process_triple(), "", ",".join(f"+{feature}" for feature in target.features))


@cache
def _target_machine(target: Target, level: int) -> Any:
    processor = _processor(target)
    return (
        _llvm()
        .Target.from_triple(processor.triple)
        .create_target_machine(
            cpu=processor.name, features=processor.features, opt=level, reloc="pic", codemodel="small"
        )
    )


def _compile(source: str, target: Target, as_assembly: bool) -> bytes:
    """The generators hoist, unroll and vectorise by themselves, so only variables remain to be put in registers."""
    llvm = _llvm()
    level = 1 if source.count("\n") < _LONGEST_OPTIMISED else 0
    machine = _target_machine(target, level)
    with compiler_lock:
        module = llvm.parse_assembly(source)
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return cast(bytes, machine.emit_assembly(module).encode() if as_assembly else machine.emit_object(module))


def object_code(source: str, target: Target) -> bytes:
    return _compile(source, target, as_assembly=False)


@cache
def _linker() -> object:
    return _llvm().create_lljit_compiler(use_jit_link=platform.system() != "Windows")


_library_numbers = itertools.count()


class _Code(NamedTuple):
    """Machine code, and what it takes to call it. It starts with the module's first function."""

    parameters: int
    image: bytes


def _code_of(function: Function, target: Target) -> _Code:
    source = str(function.module)
    return _Code(len(function.parameters), kept(_recipe(source, target), partial(object_code, source, target)))


def _recipe(source: str, target: Target) -> str:
    return f"{__version__} {_llvm().llvm_version_info} {_processor(target)}\n{source}"


class Routine:
    """A function in machine code, which lives as long as this object. Calling it releases the GIL."""

    def __init__(self, function: Function | _Code, target: Target, name: str = "routine") -> None:
        """`name` labels it in listings and profiles."""
        entry = function.name if isinstance(function, Function) else FIRST_FUNCTION
        with compiler_lock:
            code = _code_of(function, target) if isinstance(function, Function) else function
            label = f"{next(_library_numbers)}-{name}"
            builder = _llvm().JITLibraryBuilder().add_object_img(code.image).add_current_process()
            self._library = builder.export_symbol(entry).export_symbol(ADDRESS_TABLE).link(_linker(), label)
        self.address: int = self._library[entry]
        self.call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * code.parameters)(self.address)
        if isinstance(function, Function):
            addresses = function.module.addresses
            (ctypes.c_void_p * len(addresses)).from_address(self._library[ADDRESS_TABLE])[:] = list(addresses)
            if folder := os.environ.get(LISTINGS_VARIABLE):
                self._write_listings(
                    Path(folder, str(os.getpid())), label, str(function.module), target, len(code.image)
                )

    def _write_listings(self, folder: Path, label: str, source: str, target: Target, size: int) -> None:
        """Its LLVM text, its assembly, and a line by which `perf` can name its samples."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{label}.ll").write_text(source)
        (folder / f"{label}.s").write_bytes(_compile(source, target, as_assembly=True))
        with (folder / f"perf-{os.getpid()}.map").open("a") as symbols:
            symbols.write(f"{self.address:x} {size:x} {label}\n")


Builder = TypeVar("Builder", bound=Callable[..., object])


def compiled_once(build: Builder) -> Builder:
    """Keep what `build` makes for good. Other code holds its address, so two threads must not each make one."""
    made: dict[tuple[object, ...], object] = {}

    @wraps(build)
    def get(*args: object) -> object:
        if args not in made:
            with compiler_lock:
                if args not in made:
                    made[args] = build(*args)
        return made[args]

    return cast(Builder, get)


@cache
def _package_stamp() -> str:
    """Changes when any of the package's files does, by the test that Python uses for its byte code."""
    stamps = []
    for folder, subfolders, files in os.walk(Path(__file__).parents[1]):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(files):
            status = os.stat(os.path.join(folder, name))
            stamps.append((folder, name, status.st_size, status.st_mtime_ns))
    return repr(stamps)


def standalone_routine(write: Callable[[], Function], target: Target, name: str) -> Routine:
    """A routine that calls no other by its address, and that its name and the target determine.

    It is found on disk without writing its text, which takes longer than many a fit.
    """
    if os.environ.get(LISTINGS_VARIABLE):
        return Routine(write(), target, name)

    def make() -> bytes:
        function = write()
        assert function.name == FIRST_FUNCTION and not function.module.addresses
        code = _code_of(function, target)
        return bytes([code.parameters]) + code.image

    stored = kept(_recipe(f"{name} {target.name} {_package_stamp()}", target), make)
    return Routine(_Code(parameters=stored[0], image=stored[1:]), target, name)
