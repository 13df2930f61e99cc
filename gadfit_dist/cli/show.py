"""gadfit-dist show"""

from __future__ import annotations

import argparse
from pathlib import Path

from ..results.result import load
from .flags import output_settings
from .output import RESULT_FILE, announce, folder_for


def run(arguments: argparse.Namespace) -> int:
    path, folder = Path(arguments.result), folder_for(output_settings(arguments))
    result = load(path / RESULT_FILE if path.is_dir() else path)
    if folder:
        folder.write(result)
    return announce(result, arguments.json)
