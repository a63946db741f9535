"""A command line written for any release keeps working. The records beside this file may grow, and never change."""

import gc
import inspect
import json
import runpy
import tomllib
from argparse import ArgumentParser
from pathlib import Path

import pytest

import jaxar

RECORD = tomllib.loads((Path(__file__).parent / "flags.toml").read_text())
FLAGS = {f"{command} {flag['names']}": (command, flag) for flag in RECORD["flags"] for command in flag["of"].split()}


class Caught(BaseException):
    pass


@pytest.fixture(scope="module")
def parser():
    """The parser that `python -m jaxar` uses, wherever it is built."""

    def catch(parser, *_, **__):
        raise Caught(parser)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ArgumentParser, "parse_known_args", catch)
        patch.setattr(gc, "set_threshold", lambda *_: None)
        with pytest.raises(Caught) as caught:
            runpy.run_module("jaxar", run_name="__main__")
    return caught.value.args[0]


def parse(parser, command, *words):
    operands = [] if "--example" in words else RECORD["operands"][command]
    return vars(parser.parse_args([command, *operands, *words]))


@pytest.mark.parametrize(("command", "flag"), FLAGS.values(), ids=FLAGS)
def test_a_flag_takes_what_it_took(parser, command, flag):
    plain = parse(parser, command)
    for name in flag["names"].split():
        uses = [[name, value] for value in flag["takes"].split()] if "takes" in flag else [[name]]
        parsed = [parse(parser, command, *words) for words in uses]
        [key] = {key for own in parsed for key in own if own[key] != plain[key]} - {"file"}
        if flag.get("repeats"):
            assert len(parse(parser, command, *uses[0], *uses[0])[key]) == 2
        if "sets" in flag:
            assert parsed[0][key] == flag["sets"]
    if "default" in flag:
        assert plain[key] == flag["default"]
    elif "implied" in flag:
        assert plain[key] in (None, flag["implied"])
    elif plain[key] is not None and not flag.get("required"):
        # The default was left to the library, whose own defaults are recorded with its names.
        call = jaxar.select if command == "select" else jaxar.fit
        assert plain[key] == inspect.signature(call).parameters[key].default


@pytest.mark.parametrize("words", [["--version"], ["--help"], *([command, "-h"] for command in RECORD["operands"])])
def test_help_and_version(parser, words, capsys):
    with pytest.raises(SystemExit, match="0"):
        parser.parse_args(words)
    assert "jaxar" in capsys.readouterr().out


@pytest.mark.parametrize("was", json.loads((Path(__file__).parent / "flags_bbb8793.json").read_text()))
def test_a_flag_of_bbb8793_keeps_its_kind_its_default_and_its_choices(parser, was):
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    for command in was["of"]:
        (now,) = {commands[command]._option_string_actions[name] for name in was["names"]}
        assert (type(now).__name__, now.const, now.default) == (was["action"], was["const"], was["default"])
        assert now.required <= was["required"]
        assert now.choices is None or set(was["choices"]) <= set(now.choices)
