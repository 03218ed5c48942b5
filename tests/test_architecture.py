"""The package follows the layers that docs/architecture.md lists, and no modules import each other."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

from tests.support import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in (ROOT / "hpxtool").rglob("*.py")
}
LAYERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)


def imported_modules(tree):
    """Yield the hpxtool modules that a module imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


# The top module imports the public functions on first use, and others import only its version.
IMPORTS = {name: set(imported_modules(tree)) - {"hpxtool"} for name, tree in MODULES.items() if name != "hpxtool"}


def layer_number(module):
    folder = module.split(".")[1]
    return LAYERS.index(folder) if folder in LAYERS else -1


def test_the_architecture_page_lists_every_folder():
    assert sorted(LAYERS) == sorted(path.parent.name for path in (ROOT / "hpxtool").glob("*/__init__.py"))


def test_no_module_imports_a_later_layer():
    faults = [
        (module, imported)
        for module, imports in IMPORTS.items()
        for imported in imports
        if layer_number(imported) > layer_number(module) and module != "hpxtool.__main__"
    ]
    assert faults == []


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_no_class_name_stands_for_two_things():
    homes = defaultdict(list)
    for module, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}
