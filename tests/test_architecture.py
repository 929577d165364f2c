"""Data flows one way, and only the intended names are public."""

import ast
import graphlib
import re
from pathlib import Path

import pp_cdf

ROOT = Path(pp_cdf.__file__).parent
#: The stages of the core, and what each may import besides itself.
ALLOWED = {
    "_network": set(),
    "_program": {"_network"},
    "_formulations": {"_network", "_program"},
    "_solvers": {"_program", "clarabel", "gurobipy"},
    "_bounds": {"_network", "_program", "_formulations", "_solvers"},
    "_search": {"_bounds", "_network", "_program", "_formulations", "_solvers"},
    "_errors": {"pandapower"},
    "_pandapower": {"_network", "_errors", "_files", "pandapower"},
}
WATCHED = {"pandapower", "clarabel", "gurobipy"}


def imports():
    for path in ROOT.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = {
            alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
        }
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        yield ".".join(path.relative_to(ROOT.parent).with_suffix("").parts), names


def test_each_stage_imports_only_those_before_it():
    for module, names in imports():
        stage = module.split(".")[1]
        used = {name.split(".")[1] for name in names if name.startswith("pp_cdf._")}
        used |= {name.split(".")[0] for name in names} & WATCHED
        if stage in ALLOWED:
            assert used - {stage, "_types"} <= ALLOWED[stage], module
        else:
            assert not used & WATCHED, module


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(dict(imports())).static_order())) > 50


def test_one_file_holds_every_private_pandapower_call():
    users = {
        module
        for module, names in imports()
        if any(re.match(r"pandapower.*\._", name) for name in names)
    }
    assert users == {"pp_cdf._pandapower.private"}


def test_the_public_names_are_those_in_the_reference():
    documented = re.findall(
        r"^\.\. auto\w+:: pp_cdf\.([\w.]+)",
        (Path(__file__).parent.parent / "docs" / "api.rst").read_text(),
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
