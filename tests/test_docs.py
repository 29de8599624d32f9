"""The manual runs as printed, and names everything that is public."""

import ast
import importlib
import inspect
import re
import shlex
import shutil
from decimal import Decimal

import pytest
from truth import ROOT

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.cli import main
from sparse_qsysid.cli.arguments import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    "",
    ".metrics",
    ".validation",
    ".preprocessing",
    ".plotting",
    ".datasets",
    ".logs",
    ".pid",
    ".lqg",
    ".observer",
    ".greybox",
]
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module(f"sparse_qsysid{path}") for path in MODULES)
    for name in module.__all__
}
LAYERS = [  # a module may import from its own layer and those before
    "_utils exceptions curve quantizer poles",
    "identification",
    "continuous model logs datasets preprocessing",
    "_workflow estimator _control",
    "metrics validation pid observer greybox",
    "lqg",
    "plotting __init__ __version__",
    "cli __main__",
]


INNER_LAYERS = [  # of `identification`; a part may import only from those before it
    "kernels",
    "basis records time_scales",
    "structure",
    "settings system",
    "estimation",
    "admm scaling checks",
    "bounded posterior reconstruction residuals",
    "evidence",
    "curves",
    "solution",
    "default_fit diagnosis",
    "identify",
]
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"


def is_shown(documented, printed):
    """The same words, and numbers within 5% or the last digit, which vary between machines."""
    if re.sub(rf"{NUMBER}|\s", "", documented) != re.sub(rf"{NUMBER}|\s", "", printed):
        return False
    pairs = zip(re.findall(NUMBER, documented), re.findall(NUMBER, printed), strict=False)
    return all(
        float(b)
        == pytest.approx(
            float(a), rel=0.05, abs=1.01 * ("." in a) * 10.0 ** Decimal(a).as_tuple().exponent
        )
        for a, b in pairs
    )


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|console)", text_of(page))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", text_of(page), re.DOTALL):
        if language == "python":
            exec(block, namespace)
            continue
        for command in re.findall(r"^\$ sparse-qsysid (.*)", block, re.MULTILINE):
            assert main(shlex.split(command)) == 0
        printed = capsys.readouterr().out.splitlines()
        for line in re.findall(r"^[^$\n].*", block, re.MULTILINE):
            assert any(is_shown(line, other) for other in printed), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_everything_public_is_in_the_reference_with_its_parameters_documented(name):
    assert name in text_of("docs/reference.md")
    thing = PUBLIC[name]
    if (
        inspect.isfunction(thing) or "Parameters" in (thing.__doc__ or "")
    ) and name != "LinearModel":
        for parameter in inspect.signature(thing).parameters:
            assert re.search(rf"^\s*(\w+, )*{parameter}\b", thing.__doc__, re.MULTILINE)


def test_every_parameter_and_fitted_attribute_is_in_the_reference(fitted):
    for name in vars(fitted):
        assert f"`{name}`" in text_of("docs/reference.md")
        assert f"{name} :" in QuantizedSparseSysID.__doc__


@pytest.mark.parametrize("command", ["demo", "fit", "tune", "predict"])
def test_every_flag_is_in_the_manual(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    for flag in set(re.findall(r"--[a-z-]+", capsys.readouterr().out)):
        assert flag in text_of("docs/command-line.md")


def test_imports_point_one_way():
    layer = {name: n for n, names in enumerate(LAYERS) for name in names.split()}
    package = ROOT / "sparse_qsysid"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        source = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert layer[target] <= layer[parts[0]], path
        if parts[0] == "identification":
            assert not re.search(
                r"(import|from) (pandas|sklearn|\.\.+(chunks|quantizer|model))", source
            )


def test_imports_point_one_way_inside_identification():
    layer = {name: n for n, names in enumerate(INNER_LAYERS) for name in names.split()}
    package = ROOT / "sparse_qsysid/identification"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert layer[node.module.split(".")[0]] < layer[parts[0]], (path, node.module)


def test_no_module_reads_the_underscored_members_of_anothers_objects():
    for path in (ROOT / "sparse_qsysid").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and re.match("_(?!_|replace$|asdict$)", node.attr):
                own = getattr(node.value, "id", "") in ("self", "cls")
                assert own or re.search(
                    rf"def {node.attr}\b|self\.{node.attr}\b|    {node.attr}:", source
                ), (path, node.attr)
