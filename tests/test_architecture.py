"""Data flows one way, and only the intended names are public."""

import ast
import graphlib
import re
from pathlib import Path

import pp_cdf

ROOT = Path(pp_cdf.__file__).parent
#: Each folder imports only those after it.
ORDER = [
    "_command", "_plots", "_studies", "_pandapower", "_powermodels", "_search", "_bounds",
    "_formulations", "_solvers", "_core",
]  # fmt: skip
#: Within a folder, what a part may not import.
APART = {
    "_pandapower.read": ("_pandapower.write", "_pandapower.convert"),
    "_powermodels.formats": ("_powermodels.read", "_powermodels.write"),
    "_powermodels.read": ("_powermodels.write",),
    "_studies.opf": tuple(
        {f"_studies.{p.stem}" for p in ROOT.glob("_studies/*")} - {"_studies.opf"}
    ),
    "_pandapower": ("_search", "_bounds", "_formulations", "_solvers"),
    "_formulations": ("_solvers",),
    "_core.network": ("_core.program",),
}
#: Who may import which library.
USERS = {
    "pandapower": ("_pandapower", "_core.errors"),
    "clarabel": ("_solvers",),
    "gurobipy": ("_solvers",),
}


def imports():
    for path in ROOT.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = {
            alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
        }
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        yield ".".join(path.relative_to(ROOT.parent).with_suffix("").parts), names


def test_each_folder_imports_only_those_below_it():
    for module, names in imports():
        own = module.removeprefix("pp_cdf.")
        used = {name.removeprefix("pp_cdf.") for name in names if name.startswith("pp_cdf._")}
        if (folder := own.split(".")[0]) in ORDER:
            assert {name.split(".")[0] for name in used} <= set(ORDER[ORDER.index(folder) :]), own
        for part, others in APART.items():
            assert not (own.startswith(part) and any(n.startswith(others) for n in used)), own
        for library in {name.split(".")[0] for name in names} & USERS.keys():
            assert own.startswith(USERS[library]), own


def test_nothing_private_lies_loose_and_the_tests_mirror_the_folders():
    assert not list(ROOT.glob("_[!_]*.py"))
    for root in (ROOT, Path(__file__).parent):
        assert {path.parent.name for path in root.glob("_*/*.py")} == set(ORDER)


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(dict(imports())).static_order())) > 50


def test_one_file_holds_every_private_pandapower_call():
    users = {
        module
        for module, names in imports()
        if any(
            re.match(r"pandapower(.*\._|\.(build_|pypower|io_utils|auxiliary))", name)
            for name in names
        )
    }
    assert users == {"pp_cdf._pandapower.private"}


def test_the_public_names_are_those_in_the_reference():
    documented = re.findall(
        r"^\.\. auto\w+:: pp_cdf\.([\w.]+)",
        (Path(__file__).parent.parent / "docs/reference/api.rst").read_text(),
        re.MULTILINE,
    )
    public = [
        *pp_cdf.__all__,
        *(
            f"{name}.{inner}"
            for name in ("plot", "powermodels")
            for inner in getattr(pp_cdf, name).__all__
        ),
    ]
    assert sorted(documented) == sorted(public)
    assert all(callable(getattr(pp_cdf, name)) for name in pp_cdf.__all__)
    assert {path.stem for path in ROOT.glob("[a-z]*.py")} == {"plot", "powermodels"}


def test_no_tolerance_stands_bare_in_a_function_and_nothing_is_called_own():
    for path in ROOT.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        for node in (node for f in functions for line in f.body for node in ast.walk(line)):
            is_number = isinstance(node, ast.Constant) and isinstance(node.value, float)
            assert not (is_number and 0 < node.value < 1e-3), f"{path}:{node.lineno}"
            assert getattr(node, "id", "") != "own", f"{path}:{node.lineno}"
