import ast
import graphlib
import inspect
import os
import re
import sys
import tomllib

import pytest

import dolfinx_riccati as dr
from support.common import COMMAND, ROOT, run

PACKAGE = ROOT / "dolfinx_riccati"


def imports():
    """Map each module to the modules that it imports."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("[a-z]*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[module] |= {name if name in paths else node.module for name in names}
    return graph


def test_imports_point_down_the_documented_layers():
    table = (ROOT / "docs/architecture.md").read_text().split("## ")[1]
    rows = [
        re.findall(r"`(\w+)`", line.split("|")[1])
        for line in table.splitlines()
        if line[:3] == "| `"
    ]
    level = {name: i for i, row in enumerate(rows) for name in row}
    graphlib.TopologicalSorter(imports()).prepare()  # raises if there is a cycle
    for module, targets in imports().items():
        part, libraries = module.split(".")[1], {target.split(".")[0] for target in targets}
        for target in (t for t in targets if t.startswith("dolfinx_riccati.")):
            assert level[part] <= level[target.split(".")[1]], (module, target)
        assert part in ("fem", "examples", "cli") or not libraries & {"dolfinx", "ufl", "basix"}
        assert part not in ("dense", "lti") or not libraries & {"mpi4py", "petsc4py", "slepc4py"}


def test_nothing_reads_the_private_attributes_of_another_object():
    found = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                own = ast.unparse(node.value) in ("self", "super()")
                if not own and node.attr not in ("_replace", "_asdict", "_make"):  # named tuples
                    found.add((path.stem, node.attr))
            elif isinstance(node, ast.ImportFrom):
                found |= {(path.stem, x.name) for x in node.names if re.match("_[^_]", x.name)}
    # One function opens the public objects, and DOLFINx has no other way to its C++ object.
    assert found == {("handles", "_inner"), ("parts", "_cpp_object")}


def test_no_operator_inherits_from_another():
    classes = [n for p in PACKAGE.rglob("*.py") for n in ast.parse(p.read_text()).body]
    bases = {ast.unparse(base) for node in classes for base in getattr(node, "bases", ())}
    assert "Protocol" in bases
    assert not bases & {"Dynamics", "Pencil", "Products", "Descriptor", "LowRankUpdate"}


def public_members():
    for name in dr.__all__:
        value = getattr(dr, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{member}", getattr(value, member)) for member in value.__all__)
        elif inspect.isclass(value):
            yield name, value if name.endswith("Problem") else None
            members = {*vars(value), *getattr(value, "__annotations__", ())}
            yield from ((f"{name}.{m}", getattr(value, m, None)) for m in members if m[0] != "_")
        else:
            yield name, value


def test_the_api_reference_lists_every_public_name_with_its_arguments():
    reference = (ROOT / "docs/api.md").read_text()
    for name, value in public_members():
        arguments = ""
        if callable(value):
            arguments = (
                f"({', '.join(p for p in inspect.signature(value).parameters if p != 'self')})"
            )
        assert re.search(rf"`{re.escape(name + arguments)}[`.(]", reference), name + arguments


def test_installing_cannot_replace_a_users_stack():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert not re.search("petsc|slepc|mpi|dolfinx|fenics", " ".join(project["dependencies"]))


def test_the_heat_demo_is_short():
    code = (ROOT / "demos/heat_lqr.py").read_text().split('"""')[2]
    assert len([line for line in code.splitlines() if line]) < 60


@pytest.mark.slow
@pytest.mark.launcher
@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        ("sys.modules['dolfinx'] = None", "dolfinx"),
        (
            "import dolfinx, petsc4py.PETSc as P, numpy; P.ScalarType = numpy.complex128",
            "complex128",
        ),
    ],
)
def test_an_unusable_stack_gets_one_line_on_what_to_install(folder, sabotage, cause):
    (folder / "sitecustomize.py").write_text(f"import sys, mpi4py.MPI; {sabotage}")
    broken = {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    for command in [*COMMAND, "heat"], COMMAND, ["dolfinx-riccati", "heat"]:
        result = run(0, *command, status=1, env=broken)
        assert re.fullmatch(rf"dolfinx-riccati: .*{cause}.*pip install.*\n", result.stderr)
    result = run(0, sys.executable, "-c", "import dolfinx_riccati", status=1, env=broken)
    assert re.search(rf"\nImportError: .*{cause}", result.stderr)
