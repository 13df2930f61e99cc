import pytest

from tests.support import python

FORKS_WHILE_COMPILING = """
import os, signal, sys, threading, time
import numpy as np
import gadfit_dist as gd
from gadfit_dist.engines.compiled import CompiledEngine
from gadfit_dist.kernels import kernel

x, compiled = np.linspace(0, 1, 50), gd.compile(lambda t: np.sin(3 * t))

# Everything is imported beforehand, since Python itself does not survive a fork during another thread's import.
gd.fit(lambda x, a: np.cos(a * x), gd.Dataset(x, 1 - x * x), {"a": 1})

def work():
    compiled(1.0)
    gd.fit(lambda x, a: np.exp(a * x), gd.Dataset(x, 1 + x), {"a": 1})

owner = {"lower": kernel, "fused": CompiledEngine}[sys.argv[1]]
parent, original, is_compiling = os.getpid(), getattr(owner, sys.argv[1]), threading.Event()

def slowly(*arguments):
    if os.getpid() == parent and not is_compiling.is_set():
        is_compiling.set()
        time.sleep(0.3)
    return original(*arguments)

setattr(owner, sys.argv[1], slowly)
threading.Thread(target=work).start()
assert is_compiling.wait(60)
if (child := os.fork()) == 0:
    signal.alarm(60)
    work()
    os._exit(0)
sys.exit(os.waitpid(child, 0)[1] != 0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("step", ["lower", "fused"])  # under the compiler's lock; under that of a cached property
def test_a_fork_while_another_thread_compiles_does_not_hang_the_child(step):
    done = python("-c", FORKS_WHILE_COMPILING, step)
    assert done.returncode == 0, done.stderr
