import os
import subprocess
import sys

import pytest

from gadfit_dist.kernels.code_cache import CACHE_VARIABLE, kept

PROGRAM = "import numpy as np, gadfit_dist as gd; print(gd.integrate(np.exp, 0, 1).hex())"


def integral_with(folder):
    environment = {**os.environ, CACHE_VARIABLE: str(folder)}
    return subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True).stdout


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
