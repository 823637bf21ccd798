"""What release 0.1.0 promised. The tables may gain entries, and must never lose or change one."""

import builtins
import dataclasses
import inspect
from functools import reduce

import pytest

import vbill_dask as vb
from vbill_dask.cli import _parser
from vbill_dask.results.fit import Diagnostics

NAMES = [
    "CSV",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Normal",
    "Options",
    "StudentT",
    "compare",
    "convert",
    "fit",
    "fit_arrays",
    "fit_gradient",
    "fit_model",
    "load",
]
BASES = {"ConvergenceWarning": "UserWarning", "DataWarning": "UserWarning", "InputError": "ValueError"}
SIGNATURES = {
    "CSV": "path * delimiter=None decimal=None encoding=None skip_rows=None missing=None text=()",
    "Fit._repr_html_": "",
    "Fit.group_effects": "data * y=None groups=None offset=None weights=None trials=None",
    "Fit.plot": "names=None",
    "Fit.plot_convergence": "",
    "Fit.predict": "data * kind='response' level=0.95 group_effects=None offset=None trials=None groups=None",
    "Fit.sample": "n seed=None",
    "Fit.save": "path",
    "Fit.summary": "level=0.95",
    "Fit.to_arviz": "draws=1000 chains=4 seed=None",
    "Normal": "mean=0.0 sd=1.0",
    "Options": "* covariance='full' rank=1 sampler='rqmc' draws=None subsample=None "
    "subsampling='weighted' step='auto' stop='auto' tolerance=None window=5 "
    "max_iterations=300 integration='auto' integration_points=None",
    "Options.paper": "**changes",
    "StudentT": "df mean=0.0 sd=1.0",
    "compare": "fits",
    "convert": "data store group_by=None * columns=None overwrite=False client=None progress=None",
    "fit": "formula data * family link=None weights=None trials=None prior=None client=None "
    "seed=None options=None progress=None",
    "fit_arrays": "X y * family link=None weights=None trials=None offset=None groups=None names=None "
    "prior=None client=None seed=None options=None progress=None",
    "fit_gradient": "estimator start * names=None prior=None seed=None options=None progress=None",
    "fit_model": "model *arrays groups=None prior=None client=None seed=None options=None progress=None",
    "load": "path * context=None trust=False",
    "Diagnostics": "converged reason iterations passes rows_used rows_dropped khat history warnings=()",
}
FIELDS = {
    "CSV": "path delimiter decimal encoding skip_rows missing text",
    "Fit": "mean mcse elbo elbo_mcse prior options diagnostics",
    "Normal": "mean sd",
    "Options": "covariance rank sampler draws subsample subsampling step stop tolerance window "
    "max_iterations integration integration_points",
    "StudentT": "df mean sd",
    "Diagnostics": "converged reason iterations passes rows_used rows_dropped khat history warnings",
}
PROPERTIES = {"Fit": "cov sd"}
# For each argument: its nargs, whether it is required, its default and its choices.
COMMANDS = {
    "": {
        "--version": (0, False, "==SUPPRESS==", []),
        "command": ("A...", True, None, ["fit", "summary", "predict", "convert"]),
    },
    "fit": {
        "formula": (None, True, None, []),
        "paths": ("+", True, None, []),
        "--scheduler": (None, False, None, []),
        "--delimiter": (None, False, None, []),
        "--decimal": (None, False, None, [".", ","]),
        "--encoding": (None, False, None, []),
        "--skip-rows": (None, False, None, []),
        "--missing": (None, False, None, []),
        "--text": (None, False, [], []),
        "--family": (None, True, None, []),
        "--link": (None, False, None, []),
        "--weights": (None, False, None, []),
        "--trials": (None, False, None, []),
        "--seed": (None, False, None, []),
        "--out": (None, False, None, []),
        "--json": (0, False, False, []),
    },
    "summary": {"file": (None, True, None, []), "--json": (0, False, False, [])},
    "predict": {
        "file": (None, True, None, []),
        "paths": ("+", True, None, []),
        "--scheduler": (None, False, None, []),
        "--delimiter": (None, False, None, []),
        "--decimal": (None, False, None, [".", ","]),
        "--encoding": (None, False, None, []),
        "--skip-rows": (None, False, None, []),
        "--missing": (None, False, None, []),
        "--text": (None, False, [], []),
        "--out": (None, True, None, []),
        "--kind": (None, False, "response", ["response", "linear", "outcome"]),
        "--level": (None, False, 0.95, []),
        "--trust": (0, False, False, []),
    },
    "convert": {
        "paths": ("+", True, None, []),
        "--scheduler": (None, False, None, []),
        "--delimiter": (None, False, None, []),
        "--decimal": (None, False, None, [".", ","]),
        "--encoding": (None, False, None, []),
        "--skip-rows": (None, False, None, []),
        "--missing": (None, False, None, []),
        "--text": (None, False, [], []),
        "store": (None, True, None, []),
        "--group-by": (None, False, None, []),
        "--column": (None, False, None, []),
        "--overwrite": (0, False, False, []),
    },
}


def public(path):
    return Diagnostics if path == "Diagnostics" else reduce(getattr, path.split("."), vb)


def arguments(function):
    """Return each argument as text: its name, a leading star if it is variadic, and its default."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(name.startswith("*") for name in found):
            found.append("*")
        if each.name != "self":
            found.append(str(each.replace(annotation=each.empty)) + "/" * (each.kind is each.POSITIONAL_ONLY))
    return found


def commands():
    """Return each command's positional arguments and flags, with their arity, defaults and choices."""

    def described(parser):
        found = {}
        for action in parser._actions:
            for name in action.option_strings or [action.dest]:
                choices = list(action.choices) if action.choices else []
                found[name] = (action.nargs, action.required, action.default, choices)
        del found["-h"], found["--help"]
        return found

    parser = _parser()
    (children,) = (action.choices for action in parser._actions if action.dest == "command")
    return {"": described(parser)} | {name: described(child) for name, child in children.items()}


def by_kind(found):
    """Return the arguments that can be given by position, and the rest."""
    end = found.index("*") if "*" in found else next((i + 1 for i, a in enumerate(found) if a[0] == "*"), len(found))
    return found[:end], [each for each in found[end:] if each != "*"]


def test_names_remain():
    assert set(NAMES) <= set(vb.__all__)
    assert all(callable(public(name)) for name in NAMES)
    assert isinstance(vb.__version__, str)
    for name, bases in BASES.items():
        assert all(issubclass(public(name), getattr(builtins, base)) for base in bases.split())


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_order_kinds_and_defaults(name):
    released, now = SIGNATURES[name].split(), arguments(public(name))
    (positional, keywords), (positional_now, keywords_now) = by_kind(released), by_kind(now)
    kept = [new if "=" in old else new.partition("=")[0] for old, new in zip(positional, positional_now, strict=False)]
    assert kept == positional  # a required argument may gain a default
    assert [each for each in keywords_now if each in keywords] == keywords
    assert [each for each in now if each not in released and "=" not in each and each[0] != "*"] == []


@pytest.mark.parametrize("name", FIELDS)
def test_fields_and_properties_remain(name):
    released = FIELDS[name].split()
    assert [each.name for each in dataclasses.fields(public(name)) if each.name in released] == released
    assert set(PROPERTIES.get(name, "").split()) <= set(dir(public(name)))


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_arguments_and_flags(command):
    released, now = COMMANDS[command], commands()[command]
    assert [name for name in now if name[0] != "-"] == [name for name in released if name[0] != "-"]
    for name, (*facts, choices) in released.items():
        *facts_now, choices_now = now[name]
        assert facts_now == facts, name
        assert not choices_now or set() < set(choices) <= set(choices_now), name
    assert [name for name in now if name not in released and now[name][1]] == []
