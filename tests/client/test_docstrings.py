"""``help()`` is enough to use a public name, and its examples are true."""

import doctest
import inspect

import numpy as np

import dask_cec as cec


def public():
    for name in cec.__all__:
        yield name, (value := getattr(cec, name))
        for owner in value.__mro__ if inspect.isclass(value) else ():
            if owner.__module__.startswith("dask_cec"):
                for attribute, member in vars(owner).items():
                    if attribute[0] != "_" and (callable(member) or isinstance(member, property)):
                        yield f"{name}.{attribute}", member


PUBLIC = dict(public())


def test_every_public_name_has_a_docstring_that_names_its_parameters():
    for name, value in PUBLIC.items():
        assert value.__doc__, name
        if inspect.isfunction(value) and not name.startswith("CECPlugin."):
            lines = [line.split(" : ")[0].strip(" *") for line in value.__doc__.splitlines()]
            assert set(inspect.signature(value).parameters) - {"self"} <= set(lines), name


EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in value.__doc__]


def test_the_examples(rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = cec.encode([[1, 2], [3, 4], [5, 6]])
    assert len(EXAMPLES) >= 20
    for name in EXAMPLES:
        names = {"cec": cec, "np": np, "client": rig.client, "assign": cec.assign, "X": X}
        test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(test)
        assert attempted > failed == 0, name
