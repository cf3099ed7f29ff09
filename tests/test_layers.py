"""The layered architecture: a package imports only from lower layers, and only the libraries that its role needs."""

import ast
import subprocess
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

import rpca_cli
from rpca_cli.cli.main import COMMANDS

PACKAGE = Path(rpca_cli.__file__).parent
LAYERS = (
    "cli",
    "commands",
    "pipeline",
    "models",
    "tracking",
    "background",
    "segmentation",
    "registration",
    "imaging",
    "clouds",
    "calcium",
    "geo",
    "io",
    "runtime",
    "core",
)
NUMERICS = {"numpy", "scipy", "numba", "cv2"}
FILE_FORMATS = {"av", "imageio", "imagecodecs", "PIL", "tifffile", "rasterio", "scipy.io"}
SLOW_IMPORTS = {*NUMERICS, *FILE_FORMATS, "matplotlib", "dask", "distributed"}
TERMINAL_LIBRARIES = {"click", "tqdm"}
FILE_LIBRARIES = {*FILE_FORMATS, "pathlib", "shutil", "glob", "tempfile"}

MODEL_LAYERS = ("tracking", "background", "segmentation", "registration", "imaging", "clouds", "calcium")
FILE_CALLS = {"open", "np.load", "np.save", "cv2.imread", "cv2.imwrite"}

FORBIDDEN_IMPORTS = {
    "cli": {*SLOW_IMPORTS, "rpca_cli.core", *(f"rpca_cli.{layer}" for layer in MODEL_LAYERS)},
    "commands": TERMINAL_LIBRARIES,
    "pipeline": TERMINAL_LIBRARIES,
    "models": TERMINAL_LIBRARIES,
    **dict.fromkeys(
        MODEL_LAYERS, (*TERMINAL_LIBRARIES, *FILE_LIBRARIES, "rpca_cli.geo", "rpca_cli.io", "rpca_cli.runtime")
    ),
    **dict.fromkeys(("geo", "io"), (*TERMINAL_LIBRARIES, "rpca_cli.core.solvers", "rpca_cli.core.decompose")),
    "runtime": {*TERMINAL_LIBRARIES, "cv2", "rpca_cli.core.solvers"},
    "core": {*TERMINAL_LIBRARIES, *FILE_LIBRARIES, "cv2", "matplotlib", "logging"},
}
FORBIDDEN_CALLS = {
    "cli": set(),
    **dict.fromkeys(("commands", "pipeline", "models", "geo", "io", "runtime"), ("print",)),
    **dict.fromkeys((*MODEL_LAYERS, "core"), ("print", *FILE_CALLS)),
}


@cache
def parse_nodes(layer):
    """Return the (path, AST node) of every import and call in `layer`."""
    return [
        (path.relative_to(PACKAGE.parent), node)
        for path in sorted((PACKAGE / layer).rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom | ast.Call)
    ]


def iter_imports(layer):
    for path, node in parse_nodes(layer):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(path.parent.parts))
            yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def find_imports(layer, modules):
    prefixes = tuple(f"{module}." for module in modules)
    return [f"{path.as_posix()}: {name}" for path, name in iter_imports(layer) if f"{name}.".startswith(prefixes)]


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "jit"}


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_layer_imports_only_lower_layers(layer):
    higher_layers = [f"rpca_cli.{name}" for name in LAYERS[: LAYERS.index(layer)]]
    assert find_imports(layer, [*higher_layers, "rpca_cli.api", "rpca_cli.separate", "rpca_cli.decloud"]) == []


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_has_no_forbidden_imports_or_calls(layer):
    assert find_imports(layer, FORBIDDEN_IMPORTS[layer]) == []
    calls = [(path, ast.unparse(node.func)) for path, node in parse_nodes(layer) if isinstance(node, ast.Call)]
    assert [f"{path}: {name}" for path, name in calls if name in FORBIDDEN_CALLS[layer]] == []


def test_no_command_imports_another():
    cross_imports = [
        f"{path.as_posix()}: {name}"
        for path, name in iter_imports("commands")
        if name.startswith("rpca_cli.commands.") and name.split(".")[2] != Path(path.parts[2]).stem
    ]
    assert cross_imports == []


def test_pipeline_contains_no_command_names():
    command_names = [
        f"{path.name}:{node.lineno}: {node.value}"
        for path in sorted((PACKAGE / "pipeline").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        # "solve" is also the name of a stage.
        if isinstance(node, ast.Constant) and node.value in set(COMMANDS) - {"solve"}
    ]
    assert command_names == []


@pytest.mark.parametrize("command_name", ["", *COMMANDS])
def test_help_shows_example_and_imports_no_numerical_libraries(command_name):
    command = [sys.executable, "-X", "importtime", "-m", "rpca_cli", *command_name.split(), "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded_modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded_modules
    assert loaded_modules & SLOW_IMPORTS == set()
    assert f"rpca {command_name}" in result.stdout.split("\n", 1)[1]
