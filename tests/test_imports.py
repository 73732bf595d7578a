"""The package's import graph, including imports inside functions, and those made by name."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import torch_trpca

ROOT = Path(torch_trpca.__file__).parent
# Each part may import from those before it. The parts in one set may not import each other.
LAYERS = [
    {"_runtime"},
    {"kernels"},
    {"tensors"},
    {"solvers"},
    {"datasets"},
    {"tasks"},
    {"io", "sklearn"},
    {"cli"},
    {"__main__"},
]
SOLVER_LAYERS = [
    {"_operators", "_verdict"},
    {"_slices", "_split"},
    {"_plot"},
    {"_result"},
    {"_engine"},
    {"_awrtrd", "_istht", "_orltm", "_rtcur", "_shrinkage", "_tnn"},
    {"_robust_tucker"},
    {"_robust_cp"},
]
TASK_LAYERS = [{"_anomalies", "_background", "_communities", "_fill", "_restore"}]
PUBLIC_HOMES = {name: f"torch_trpca{home}" for name, home in torch_trpca._HOMES.items()}


def _imported_by_name(node):
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        return getattr(node.args[0], "value", None)
    return None


def _anchor(call, name):
    """What a relative name starts from: `__name__`, or else `__package__`."""
    is_own = ast.unparse(call.args[-1]) == "__name__"
    return name.removesuffix(".__init__") if is_own else name.rpartition(".")[0]


def import_graph(root):
    """For each module under `root`, the package's modules that it imports."""
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    graph = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        found = graph[name.removesuffix(".__init__")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif (module := _imported_by_name(node)) is not None:
                found.add(importlib.util.resolve_name(module, _anchor(node, name)))
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                for alias in node.names:
                    if f"{base}.{alias.name}" in graph:
                        found.add(f"{base}.{alias.name}")
                    else:
                        found.add(PUBLIC_HOMES.get(alias.name, base) if base == root.name else base)
        found.intersection_update(graph)
    return graph


def wrong_way(graph, package, layers):
    """The imports between a package's parts that break their order. An unlisted part raises."""
    height = {part: k for k, layer in enumerate(layers) for part in layer}
    parts = {
        module: module.removeprefix(f"{package}.").split(".")[0]
        for module in graph
        if module.startswith(f"{package}.")
    }
    heights = {module: height[part] for module, part in parts.items()}
    return [
        (module, target)
        for module in parts
        for target in graph[module] & parts.keys()
        if parts[target] != parts[module] and heights[target] >= heights[module]
    ]


@pytest.mark.parametrize(
    ("package", "layers"),
    [
        ("torch_trpca", LAYERS),
        ("torch_trpca.solvers", SOLVER_LAYERS),
        ("torch_trpca.tasks", TASK_LAYERS),
    ],
    ids=["package", "solvers", "tasks"],
)
def test_imports_point_one_way(package, layers):
    assert wrong_way(import_graph(ROOT), package, layers) == []


def test_there_is_no_import_cycle():
    graph = import_graph(ROOT)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


@pytest.mark.parametrize(
    "line",
    [
        "from ...io.writer import write",
        "from ...io import writer",
        "import torch_trpca.io.writer",
        "importlib.import_module('torch_trpca.io.writer')",
        "import_module('...io.writer', __package__)",
        "def late():\n    from torch_trpca.io.writer import write",
    ],
)
def test_the_checks_see_into_subfolders(tmp_path, line):
    files = {"kernels/deep/down.py": line, "io/writer.py": "from ..kernels.deep import down"}
    for name, text in files.items():
        (path := tmp_path / "torch_trpca" / name).parent.mkdir(parents=True)
        path.write_text(text)
    graph = import_graph(tmp_path / "torch_trpca")
    assert wrong_way(graph, "torch_trpca", LAYERS) == [
        ("torch_trpca.kernels.deep.down", "torch_trpca.io.writer")
    ]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
