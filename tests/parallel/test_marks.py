"""A function that communicates says so, with @collective."""

import ast
from pathlib import Path

import pmwf_mpi

# Methods whose names mean communication on any object; plain functions are found by their mark.
METHODS = {
    "allgather",
    "allgather_objects",
    "allmax",
    "allreduce",
    "allsum",
    "alltoall",
    "alltoall_rows",
    "barrier",
    "broadcast",
    "fetch",
    "gather_in_turn",
    "summed",
    "to_cells",
    "to_kpoints",
}


def is_marked(function):
    return "collective" in map(ast.unparse, function.decorator_list)


def definitions(tree):
    """Functions and methods; a nested function goes by the mark of the one around it."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            yield node
        elif isinstance(node, ast.ClassDef):
            yield from definitions(node)


def test_callers_of_collective_operations_are_marked():
    package = Path(pmwf_mpi.__file__).parent
    trees = {path: ast.parse(path.read_text()) for path in package.rglob("*.py")}
    marked = {
        path: {f.name for f in tree.body if isinstance(f, ast.FunctionDef) and is_marked(f)}
        for path, tree in trees.items()
    }
    public = {name for names in marked.values() for name in names if name[0] != "_"}
    assert {"maximize", "raise_on_all"} <= public

    unmarked = []
    for path, tree in trees.items():
        foreign = {
            alias.name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and not node.module.startswith("pmwf_mpi")
            for alias in node.names
        }
        for function in definitions(tree):
            called = [node.func for node in ast.walk(function) if isinstance(node, ast.Call)]
            methods = {name.attr for name in called if isinstance(name, ast.Attribute)}
            plain = {name.id for name in called if isinstance(name, ast.Name)}
            communicates = methods & METHODS or plain & (public - foreign | marked[path])
            if communicates and not is_marked(function):
                unmarked.append(f"{path.relative_to(package)}: {function.name}")
    # The command's entry cannot import the mark before its signal handlers are installed.
    assert sorted(unmarked) == ["cli/__init__.py: _run", "cli/__init__.py: main"]
