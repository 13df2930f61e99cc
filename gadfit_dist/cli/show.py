"""gadfit-dist show"""

from __future__ import annotations

import argparse
from pathlib import Path

from ..results.result import load
from .flags import output_settings
from .output import RESULT_FILE, conclude, folder_for


def run(arguments: argparse.Namespace) -> int:
    path, folder = Path(arguments.result), folder_for(output_settings(arguments))
    result = load(path / RESULT_FILE if path.is_dir() else path)
    posterior = None if arguments.sample is None else result.sample(arguments.sample)
    return conclude(result, posterior, arguments.json, folder)
