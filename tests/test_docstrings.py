"""Each public docstring is compared with its signature, and its example is run."""

import doctest
import inspect
import re
import textwrap

import pytest
import torch

from tests.release import interface
from torch_trpca import ConvergenceWarning, Filled, Result
from torch_trpca.sklearn import RobustImputer, RobustPCA
from torch_trpca.tasks._background import BackgroundModel

NAMES = interface.public_names() | {"RobustImputer": RobustImputer, "RobustPCA": RobustPCA}
CLASSES = [item for item in NAMES.values() if inspect.isclass(item)] + [BackgroundModel]
METHODS = {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in CLASSES
    for name in interface.own_members(kind)
    if callable(getattr(kind, name)) and name != "extra_repr"
}
MADE_BY_SOLVERS = (Result, Filled, ConvergenceWarning)
CALLED = {name: item for name, item in (NAMES | METHODS).items() if item not in MADE_BY_SOLVERS}
SHAPE = re.compile(r"`\(.+\)`|('s|any|the) shape")


def sections(item):
    parts = re.split(r"^(\w+):\n", inspect.getdoc(item), flags=re.M)
    return {title: textwrap.dedent(text).strip() for title, text in zip(parts[1::2], parts[2::2])}


def entries(section):
    parts = re.split(r"^\**(\w+): ", section, flags=re.M)
    return {name: " ".join(text.split()) for name, text in zip(parts[1::2], parts[2::2])}


def faults(item):
    """What a function's or a class's docstring fails to say about its signature."""
    signature, found = inspect.signature(item), sections(item)
    parameters = {name: p for name, p in signature.parameters.items() if name != "self"}
    described = entries(found.get("Args", ""))
    if list(described) != list(parameters):
        yield f"Args has {list(described)} for {list(parameters)}"
    for name, parameter in parameters.items():
        is_array = "torch.Tensor" in str(parameter.annotation) and "Callable" not in str(parameter)
        if is_array and not SHAPE.search(described.get(name, "")):
            yield f"{name} has no shape"
    if inspect.isroutine(item) and (signature.return_annotation is None) == ("Returns" in found):
        yield "Returns disagrees with the annotation"


@pytest.mark.parametrize("name", CALLED)
def test_every_argument_is_described_and_every_array_has_its_shape(name):
    assert list(faults(CALLED[name])) == []


def test_a_docstring_that_only_mentions_shapes_is_found_wanting():
    def scale(x: torch.Tensor, factor: float) -> torch.Tensor:
        """Keep the shape `(m, n)`.

        Args:
            x: the input, in good shape.
        """

    assert len(list(faults(scale))) == 3


@pytest.mark.parametrize("name", NAMES)
def test_every_public_name_has_its_errors_an_example_and_its_source(name):
    wanted = {"Examples", "References"} | (set() if NAMES[name] in MADE_BY_SOLVERS else {"Raises"})
    assert wanted <= sections(NAMES[name]).keys()


@pytest.mark.parametrize(
    "name", [name for name, item in (NAMES | METHODS).items() if "Examples" in sections(item)]
)
def test_the_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc((NAMES | METHODS)[name]), {}, name, None, 0
    )
    assert any(line.want for line in example.examples)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert doctest.DocTestRunner().run(example).failed == 0
