"""The layering. Imports inside functions and under TYPE_CHECKING count like any other."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = (
    "cli report api planning rehearsal driver segments runs simulation storage methods experiments "
    "model parallel options engines measurements operators"
)
SOLE_IMPORTERS = {
    "h5py": {"storage", "measurements"},
    "tenpy": {"engines"},
    "mpi4py": {"parallel", "api"},
}
WITHOUT_PHYSICS = {"parallel", "arrays", "errors", "interruption", "stopwatch"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hpc_mlehl").rglob("*.py")
}


def imports_of(module):
    path = MODULES[module]
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                yield submodule if submodule in MODULES else source


def layer_of(module):
    return f"{module}.".split(".")[1]


def test_imports_point_down_only():
    layers, faults = LAYERS.split(), []
    for module in MODULES:
        if (own := layer_of(module)) in layers:
            for name in imports_of(module):
                upward = name in MODULES and layer_of(name) in layers[: layers.index(own)]
                if upward or own not in SOLE_IMPORTERS.get(name.split(".")[0], {own}):
                    faults.append(f"{module}: {name}")
    assert faults == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports_of(module)) & set(MODULES) for module in MODULES}
    assert any(graph.values())
    TopologicalSorter(graph).prepare()  # raises a CycleError that lists the circle


def test_every_folder_has_its_place_among_the_layers():
    folders = {path.parent.name for path in ROOT.glob("hpc_mlehl/*/__init__.py")}
    assert folders - set(LAYERS.split()) == set()


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in MODULES.values())
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_parallel_imports_no_physics():
    modules = [module for module in MODULES if layer_of(module) == "parallel"]
    used = {layer_of(name) for module in modules for name in imports_of(module) if name in MODULES}
    assert modules
    assert used <= WITHOUT_PHYSICS
