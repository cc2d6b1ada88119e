"""Every public name and method documents its parameters, and has an example that runs."""

import doctest
import inspect
import re
from functools import cached_property

import pytest

import tailgauge


def public_members(name):
    exported = getattr(tailgauge, name)
    members = vars(exported) if inspect.isclass(exported) else {}
    return {f"{name}.{key}": member for key, member in members.items() if key[0] != "_"}


EXPORTED = {name: getattr(tailgauge, name) for name in tailgauge.__all__}
MEMBERS = {key: member for name in EXPORTED for key, member in public_members(name).items()}
PUBLIC = EXPORTED | {key: member for key, member in MEMBERS.items() if inspect.isfunction(member)}
NOT_CONSTRUCTED_BY_USERS = ("Backtest", "RiskReport", "TailgaugeError")


pytestmark = pytest.mark.usefixtures("forget_registered_models")


def run_examples(name, variables):
    docstring = PUBLIC[name].__doc__ or ""
    test = doctest.DocTestParser().get_doctest(docstring, variables, name, None, None)
    assert test.examples, f"{name} has no example"
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    return test.globs


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    """A method's example may use the variables of its class's example."""
    owner = name.rpartition(".")[0]
    run_examples(name, run_examples(owner, {}) if owner else {})


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NOT_CONSTRUCTED_BY_USERS])
def test_every_parameter_is_described(name):
    public = PUBLIC[name]
    docstring = f"{public.__doc__}\n{public.__init__.__doc__}"
    described = re.findall(r"(?m)^ +\**(\w+): \S", docstring)
    assert set(inspect.signature(public).parameters) - {"self", *described} == set()


def test_every_property_has_a_docstring():
    properties = {key: m for key, m in MEMBERS.items() if isinstance(m, property | cached_property)}
    assert properties
    assert [key for key, member in properties.items() if not member.__doc__] == []
