"""Tools come from the Python environment that runs lit, and the code from this checkout."""

import importlib.util
import os
import shlex
import sys
from pathlib import Path

import lit.formats

config, lit_config = globals()["config"], globals()["lit_config"]  # lit provides both
here = Path(__file__).resolve().parent
output = Path(lit_config.params.get("output", here.parent / "build" / "lit_tests"))


def tool_folder(package, tool):
    spec = importlib.util.find_spec(package)
    for folder in (spec and spec.submodule_search_locations) or ():
        if Path(folder, "bin", tool).exists():
            return str(Path(folder, "bin"))
    return lit_config.fatal(f"{tool} is missing. Run: pip install -e '.[test]'")


config.name = "galley-mlir"
config.test_format = lit.formats.ShTest()
config.suffixes = [".galley", ".mlir"]
config.excludes = ["Inputs"]
config.test_source_root = str(here)
config.test_exec_root = str(output)

tools = [tool_folder("llvm", "FileCheck"), tool_folder("mlir", "mlir-opt")]
config.environment["PATH"] = os.pathsep.join([*tools, config.environment["PATH"]])
config.environment["PYTHONPATH"] = os.pathsep.join([str(here.parent), str(here.parent / "passes")])
config.environment["GALLEY_MLIR_CACHE_DIR"] = str(output / "kernel_cache")
config.environment["GALLEY_MLIR_TARGET"] = "core_cache=512K,shared_cache=32M"

python = shlex.quote(sys.executable)
config.substitutions += [
    ("%galley-opt", f"{python} -m galley_passes.opt"),
    ("%galley-plan", f"{python} {shlex.quote(str(here / 'plan.py'))}"),
]
