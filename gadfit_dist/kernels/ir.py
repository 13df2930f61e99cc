"""A small language for writing LLVM functions with Python's operators. All memory is 8-byte words."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

DOUBLE, INTEGER, FLAG, POINTER = "double", "i64", "i1", "ptr"
STATUS = "i32"  # C's int
FIRST_FUNCTION = "f0"
ADDRESS_TABLE = "addresses"  # the symbol of a module's table of addresses outside it
_LONGEST_BLOCK = 500  # the time to select instructions grows with the square of this


def vector_of(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _literal(number: float, element: str) -> str:
    if element == DOUBLE:
        return "0x" + struct.pack(">d", number).hex()
    if element == POINTER:
        return f"inttoptr (i64 {int(number)} to ptr)"
    return str(int(number))


def _arithmetic(real: str, integer: str, reflected: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.function.unify(self, other)
        if reflected:
            a, b = b, a
        instruction = real if a.element == DOUBLE else integer
        return self.function.emit(f"{instruction} {a}, {b.name}", a.element, a.lanes)

    return method


def _comparison(real: str, integer: str) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.function.unify(self, other)
        instruction = f"fcmp {real}" if a.element == DOUBLE else f"icmp {integer}"
        return self.function.emit(f"{instruction} {a}, {b.name}", FLAG, a.lanes)

    return method


class Value:
    """A scalar or a vector in a function being written."""

    __slots__ = ("element", "function", "lanes", "name")

    def __init__(self, function: Function, name: str, element: str, lanes: int = 1) -> None:
        self.function = function
        self.name = name
        self.element = element
        self.lanes = lanes

    @property
    def type(self) -> str:
        return vector_of(self.element, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    _sum = _arithmetic("fadd", "add")
    __radd__ = _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __and__, __or__, __xor__ = _arithmetic("", "and"), _arithmetic("", "or"), _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals, differs = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __add__(self, other: Operand) -> Value:
        if self.element != POINTER:
            return self._sum(other)
        return self.function.emit(f"getelementptr double, {self}, {self.function.coerce(other, INTEGER)}", POINTER)

    def __neg__(self) -> Value:
        return self.function.emit(f"fneg {self}", DOUBLE, self.lanes)

    def __invert__(self) -> Value:
        return self ^ 1

    def __abs__(self) -> Value:
        return self.function.intrinsic("fabs", self)

    def load(self, lanes: int = 1, element: str = DOUBLE, volatile: bool = False) -> Value:
        instruction = "load volatile" if volatile else "load"
        return self.function.emit(f"{instruction} {vector_of(element, lanes)}, {self}, align 8", element, lanes)

    def load_where(self, is_wanted: Value, otherwise: Value) -> Value:
        """A vector, of which only the wanted lanes need to exist in memory."""
        name = f"@llvm.masked.load.v{otherwise.lanes}f64.p0"
        self.function.module.globals[
            f"declare {otherwise.type} {name}(ptr, i32, {is_wanted.type}, {otherwise.type})"
        ] = None
        text = f"call {otherwise.type} {name}({self}, i32 8, {is_wanted}, {otherwise})"
        return self.function.emit(text, DOUBLE, otherwise.lanes)

    def prefetch(self) -> None:
        """Start to bring this address into the cache. Any address will do: it never faults."""
        self.function.module.globals["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
        self.function.statement(f"call void @llvm.prefetch.p0({self}, i32 0, i32 3, i32 1)")

    def __getitem__(self, offset: Operand) -> Value:
        return (self + offset).load()

    def __setitem__(self, offset: Operand, value: Operand) -> None:
        value = value if isinstance(value, Value) else self.function.constant(value)
        self.function.statement(f"store {value}, {self + offset}, align 8")

    def cast(self, instruction: str, element: str) -> Value:
        return self.function.emit(f"{instruction} {self} to {vector_of(element, self.lanes)}", element, self.lanes)

    def bits(self) -> Value:
        return self.cast("bitcast", INTEGER)

    def as_double(self) -> Value:
        return self.cast("bitcast", DOUBLE)

    def to_double(self) -> Value:
        return self.cast("uitofp" if self.element == FLAG else "sitofp", DOUBLE)

    def to_integer(self) -> Value:
        return self.cast("zext" if self.element == FLAG else "fptosi", INTEGER)

    def select(self, chosen: Operand, otherwise: Operand) -> Value:
        if not isinstance(chosen, Value) and not isinstance(otherwise, Value):
            chosen = self.function.constant(chosen, DOUBLE if isinstance(chosen, float) else INTEGER)
        a, b = (value.splat(self.lanes) for value in self.function.unify(chosen, otherwise))
        return self.function.emit(f"select {self}, {a}, {b}", a.element, a.lanes)

    def min(self, other: Operand) -> Value:
        """The other one, if either is NaN: one instruction."""
        return (self < other).select(self, other)

    def max(self, other: Operand) -> Value:
        return (self > other).select(self, other)

    def is_finite(self) -> Value:
        return abs(self) < float("inf")

    def round_up(self, power_of_two: int) -> Value:
        return (self + (power_of_two - 1)) & -power_of_two

    def round_down(self, power_of_two: int) -> Value:
        return self & -power_of_two

    def lane(self, index: int) -> Value:
        return self if self.lanes == 1 else self.function.emit(f"extractelement {self}, i32 {index}", self.element)

    def shuffle(self, indices: Sequence[int], other: Value | None = None) -> Value:
        mask = ", ".join(f"i32 {index}" for index in indices)
        text = f"shufflevector {self}, {other or self}, <{len(indices)} x i32> <{mask}>"
        return self.function.emit(text, self.element, len(indices))

    def splat(self, lanes: int) -> Value:
        if self.lanes > 1 or lanes == 1:
            return self
        is_constant = not self.name.startswith("%")
        if is_constant:
            return Value(self.function, f"splat ({self})", self.element, lanes)
        text = f"insertelement {vector_of(self.element, lanes)} poison, {self}, i32 0"
        return self.function.emit(text, self.element, lanes).shuffle([0] * lanes)

    def fold(self, combine: Callable[[Value, Value], Value], down_to: int = 1) -> Value:
        """Combine the halves of a vector, again and again."""
        value = self
        while value.lanes > max(down_to, 2):
            half = value.lanes // 2
            value = combine(value.shuffle(range(half)), value.shuffle(range(half, 2 * half)))
        return combine(value.lane(0), value.lane(1)) if value.lanes > down_to else value

    def sum(self) -> Value:
        return self.fold(Value.__add__)

    def any(self) -> Value:
        if self.lanes == 1:
            return self
        packed = self.function.emit(f"bitcast {self} to i{self.lanes}", f"i{self.lanes}")
        return packed.differs(0)

    def all(self) -> Value:
        return self if self.lanes == 1 else ~(~self).any()


Operand = Value | float


def four_sums(vectors: Sequence[Value]) -> Value:
    """The sums of four vectors, as one vector."""
    a, b, c, d = (vector.fold(Value.__add__, 4) for vector in vectors)
    ab = a.shuffle([0, 4, 2, 6], b) + a.shuffle([1, 5, 3, 7], b)  # a0 + a1, b0 + b1, a2 + a3, b2 + b3
    cd = c.shuffle([0, 4, 2, 6], d) + c.shuffle([1, 5, 3, 7], d)
    return ab.shuffle([0, 1, 6, 7], cd) + ab.shuffle([2, 3, 4, 5], cd)


class Variable:
    """A value that loops and branches may change."""

    def __init__(self, first: Value) -> None:
        self._like = first
        self._slot = first.function.allocate(first.type)
        self.set(first)

    def get(self) -> Value:
        return self._slot.load(self._like.lanes, self._like.element)

    def set(self, value: Operand) -> None:
        like = self._like
        like.function.statement(f"store {like.function.coerce(value, like.element, like.lanes)}, {self._slot}, align 8")

    def add(self, value: Operand) -> None:
        self.set(self.get() + value)


class Module:
    """Functions and constant tables that are compiled together.

    The text holds no address, so its machine code serves any process. What it uses of the outside is listed in
    `addresses`, and read from a table that is filled in once the code is loaded.
    """

    def __init__(self) -> None:
        self.functions: list[Function] = []
        self.globals: dict[str, None] = {}
        self.addresses: dict[int, int] = {}  # the position of each in the table
        self._tables: dict[str, str] = {}

    def function(self, *parameters: str) -> Function:
        self.functions.append(Function(self, f"f{len(self.functions)}", parameters))
        return self.functions[-1]

    def table(self, numbers: Sequence[float]) -> str:
        entries = ", ".join(f"double {_literal(number, DOUBLE)}" for number in numbers)
        name = self._tables.setdefault(entries, f"@table{len(self._tables)}")
        self.globals[f"{name} = private constant [{len(numbers)} x double] [{entries}], align 64"] = None
        return name

    def __str__(self) -> str:
        addresses = f"@{ADDRESS_TABLE} = dso_local global [{len(self.addresses) + 1} x ptr] zeroinitializer, align 8"
        return "\n".join([addresses, *self.globals, *map(str, self.functions)])


class Function:
    """A function that returns nothing, unless it is given a status."""

    def __init__(self, module: Module, name: str, parameters: Sequence[str]) -> None:
        self.module, self.name = module, name
        self.parameters = [Value(self, f"%a{index}", element) for index, element in enumerate(parameters)]
        self._allocations: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self._result_type = "void"
        self._return = "ret void"

    def __str__(self) -> str:
        head = f"define {self._result_type} @{self.name}({', '.join(map(str, self.parameters))}) nounwind {{"
        return "\n".join([head, *self._allocations, *self._lines, "br label %done\ndone:", self._return, "}"])

    def returns_status(self) -> Variable:
        """Make the function return this variable, which starts as 0, as C libraries expect of a callback."""
        status = self.variable(0, STATUS)
        self._result_type = STATUS
        self._return = f"%status = load {STATUS}, {status._slot}\nret {STATUS} %status"
        return status

    def _new_name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def statement(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, text: str, element: str, lanes: int = 1) -> Value:
        value = Value(self, self._new_name("%v"), element, lanes)
        self._lines.append(f"{value.name} = {text}")
        if self._count % _LONGEST_BLOCK == 0:
            label = self._new_name("b")
            self._lines.append(f"br label %{label}\n{label}:")
        return value

    def allocate(self, type_: str) -> Value:
        slot = Value(self, self._new_name("%s"), POINTER)
        self._allocations.append(f"{slot.name} = alloca {type_}, align 8")
        return slot

    def constant(self, number: float, element: str = DOUBLE, lanes: int = 1) -> Value:
        return Value(self, _literal(number, element), element).splat(lanes)

    def vector(self, numbers: Sequence[float], element: str = DOUBLE) -> Value:
        entries = ", ".join(f"{element} {_literal(number, element)}" for number in numbers)
        return Value(self, f"<{entries}>", element, len(numbers))

    def pack(self, values: Sequence[Value]) -> Value:
        if len(values) == 1:
            return values[0]
        packed = Value(self, "poison", values[0].element, len(values))
        for index, value in enumerate(values):
            packed = self.emit(f"insertelement {packed}, {value}, i32 {index}", value.element, len(values))
        return packed

    def table(self, numbers: Sequence[float]) -> Value:
        return Value(self, self.module.table(numbers), POINTER)

    def coerce(self, value: Operand, element: str, lanes: int = 1) -> Value:
        return value.splat(lanes) if isinstance(value, Value) else self.constant(value, element, lanes)

    def unify(self, *operands: Operand) -> list[Value]:
        values = [operand for operand in operands if isinstance(operand, Value)]
        lanes = max(value.lanes for value in values)
        return [self.coerce(operand, values[0].element, lanes) for operand in operands]

    def variable(self, first: Operand, element: str = DOUBLE, lanes: int = 1) -> Variable:
        return Variable(self.coerce(first, element, lanes))

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        args = self.unify(*operands)
        like = args[0]
        suffix = f"v{like.lanes}f64" if like.lanes > 1 else "f64"
        full = f"@llvm.{name}.{suffix}"
        self.module.globals[f"declare {like.type} {full}({', '.join(like.type for _ in args)})"] = None
        return self.emit(f"call {like.type} {full}({', '.join(map(str, args))})", DOUBLE, like.lanes)

    def fma(self, a: Operand, b: Operand, c: Operand) -> Value:
        """a b + c, with one rounding where the processor can."""
        return self.intrinsic("fmuladd", a, b, c)

    def pointer_to(self, target: Function | int) -> Value:
        """A function of this module, or code or data at a known address."""
        if isinstance(target, Function):
            return Value(self, f"@{target.name}", POINTER)
        position = self.module.addresses.setdefault(target, len(self.module.addresses))
        return (Value(self, f"@{ADDRESS_TABLE}", POINTER) + position).load(element=POINTER)

    def call(self, target: Function | Value | int, *args: Value | int) -> None:
        callee = target if isinstance(target, Value) else self.pointer_to(target)
        self.statement(f"call void {callee.name}({', '.join(str(self.coerce(arg, INTEGER)) for arg in args)})")

    def jump(self, label: str, condition: Value) -> None:
        onward = self._new_name("b")
        self.statement(f"br {condition}, label %{label}, label %{onward}\n{onward}:")

    def return_if(self, condition: Value) -> None:
        self.jump("done", condition)

    @contextmanager
    def block(self) -> Iterator[Callable[[Value], None]]:
        """A stretch of code, with a function that leaves it on a condition."""
        end = self._new_name("b")
        yield lambda condition: self.jump(end, condition)
        self.statement(f"br label %{end}\n{end}:")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.block() as leave_if:
            leave_if(~condition)
            yield

    @contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """An endless loop, with a function that leaves it on a condition."""
        start, end = self._new_name("b"), self._new_name("b")
        self.statement(f"br label %{start}\n{start}:")
        yield lambda condition: self.jump(end, condition)
        self.statement(f"br label %{start}\n{end}:")

    @contextmanager
    def range(self, start: Operand, stop: Operand, step: Operand = 1, nonempty: bool = False) -> Iterator[Value]:
        counter = self.variable(start, INTEGER)
        with self.block() as skip_if:
            if not nonempty:
                skip_if(counter.get() >= stop)
            with self.loop() as leave_if:
                yield counter.get()
                counter.add(step)
                leave_if(counter.get() >= stop)
