import os
import subprocess
import sys

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.kernels import code_cache, machine
from gadfit_dist.kernels.code_cache import CACHE_VARIABLE, kept

PROGRAM = "import numpy as np, gadfit_dist as gd; print(gd.integrate(lambda t: np.exp(np.log(np.exp(t))), 0, 1).hex())"


def integral_with(folder):
    environment = {**os.environ, CACHE_VARIABLE: str(folder)}
    return subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True).stdout


@pytest.mark.slow
def test_kept_code_gives_the_same_bits_and_damaged_code_is_made_again(tmp_path):
    first = integral_with(tmp_path)
    assert float.fromhex(first.decode()) == pytest.approx(1.718281828459045, rel=1e-14)
    files = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in tmp_path.iterdir()}
    assert files and integral_with(tmp_path) == first
    assert files == {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in tmp_path.iterdir()}
    for path, (content, _) in files.items():
        path.write_bytes(content[:-100])
    assert integral_with(tmp_path) == first
    assert all(path.read_bytes() == content for path, (content, _) in files.items())


@pytest.mark.parametrize("case", ["private", "open to others", "off", "not a folder"])
def test_only_a_private_folder_is_used(case, tmp_path, monkeypatch):
    tmp_path.chmod(0o777 if case == "open to others" else 0o700)
    (tmp_path / "file").touch()
    monkeypatch.setenv(CACHE_VARIABLE, {"off": "", "not a folder": f"{tmp_path}/file"}.get(case, str(tmp_path)))
    assert kept("recipe", lambda: b"first") == b"first"
    assert kept("recipe", lambda: b"second") == (b"first" if case == "private" else b"second")
    assert kept("another", lambda: b"third") == b"third"


def test_the_cache_stays_within_its_limit_and_keeps_what_is_in_use(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr(code_cache, "SIZE_LIMIT", 200_000)
    (tmp_path / "notes.txt").write_text("not ours")
    kept("in use", lambda: b"first")
    for number in range(60):
        kept(f"model {number}", lambda: bytes(10_000))
        assert kept("in use", lambda: b"made again") == b"first"
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 200_000
    assert kept("model 0", lambda: b"made again") == b"made again"
    assert (tmp_path / "notes.txt").exists()


def test_listings_show_a_kernels_code(tmp_path, monkeypatch):
    monkeypatch.setenv(machine.LISTINGS_VARIABLE, str(tmp_path))
    gd.fit(lambda x, a: a * np.sqrt(x + 0.123), gd.Dataset([1, 2, 3], [2, 4, 7]), {"a": 1})
    assert any("llvm.sqrt" in path.read_text() for path in tmp_path.glob("*/*-kernel.ll"))
    assert any("sqrt" in path.read_text() for path in tmp_path.glob("*/*-kernel.s"))
    assert "kernel" in next(tmp_path.glob("*/perf-*.map")).read_text()
