"""The commands and the public functions take the same options, with the same defaults."""

import inspect
import re
from dataclasses import asdict, fields, is_dataclass, replace
from unittest.mock import Mock

import click
import pytest
from click.testing import CliRunner

import rpca_cli
from rpca_cli import api
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.cli.main import COMMANDS, main
from rpca_cli.commands.events.request import EventsRequest
from rpca_cli.options import MaskOptions, build_options
from rpca_cli.pipeline.outputs.request import RenderRequest

FUNCTIONS = [name for name in rpca_cli.__all__ if inspect.isfunction(getattr(rpca_cli, name))]
RECORD_CLASSES = """MaskOptions SetupOptions ModelOptions SolverSettings FrameSelection EventOptions RenderRequest
    EventsRequest"""
# For each public name, the function in `api` that receives its request, and the request's argument index.
REQUEST_CONSUMERS = {
    "separate": ("separate_files", 1),
    "events": ("detect_events", 1),
    "separate_frames": ("separate_array", 1),
    "Subtractor": ("SubtractorState", 0),
}


def get_keyword_defaults(name):
    return {key: item.default for key, item in inspect.signature(getattr(rpca_cli, name)).parameters.items()}


def get_command(name):
    return main.get_command(click.Context(main), name)


def get_flag_defaults(name):
    return get_command(name).make_context(name, ["input"], click.Context(main, **main.context_settings)).params


def capture_request(monkeypatch, name, keywords):
    """Call a public function with its command mocked, and return the request and all of the command's arguments."""
    consumer_name, index = REQUEST_CONSUMERS[name]
    monkeypatch.setattr(api, consumer_name, consumer := Mock())
    getattr(rpca_cli, name)(**keywords)
    return consumer.call_args.args[index], consumer.call_args.args


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_keyword_is_explicit_typed_and_documented(name):
    function = getattr(rpca_cli, name)
    lines = re.findall(r"^\w+(?:, \w+)*$", inspect.getdoc(function), re.MULTILINE)
    documented_names = set(", ".join(lines).split(", "))
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty
        assert parameter.name in documented_names


@pytest.mark.parametrize("name", FUNCTIONS)
def test_unknown_keyword_error_names_public_function(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\) got an unexpected keyword argument 'thraeds'"):
        getattr(rpca_cli, name)("input", thraeds=1)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) & set(COMMANDS)))
def test_function_matches_command_options_and_defaults(name):
    flags, keywords = get_flag_defaults(name), get_keyword_defaults(name)
    assert set(flags) - {"as_json", "config", "quiet", "verbose"} == set(keywords) - {"progress"}
    for key in set(keywords) - {"inputs", "progress", "write"}:  # --activity changes the default of --write.
        assert flags[key] == keywords[key]


def list_field_names(record_class):
    """Return the names of the fields that flags can set, including those of nested records."""
    names = set()
    for item in fields(record_class):
        names |= list_field_names(item.type) if is_dataclass(item.default_factory) else {item.name}
    return names


@pytest.mark.parametrize(("name", "request_class"), [("separate", RenderRequest), ("events", EventsRequest)])
def test_default_keywords_and_flags_build_default_request(monkeypatch, name, request_class):
    assert set(get_keyword_defaults(name)) - list_field_names(request_class) == {"inputs", "progress"}
    assert capture_request(monkeypatch, name, {"inputs": "input"})[0] == request_class()
    command = Mock(return_value=Mock(reports=[]))
    module = "separate" if name == "separate" else "events.run"
    monkeypatch.setattr(f"rpca_cli.commands.{module}.{REQUEST_CONSUMERS[name][0]}", command)
    assert CliRunner().invoke(main, [name, "input"]).exit_code == 0
    assert command.call_args.args[1] == request_class()


@pytest.mark.parametrize("name", REQUEST_CONSUMERS)
def test_every_keyword_reaches_field_of_same_name(monkeypatch, name):
    """Each keyword's value is its own name, and the records are replaced by dictionaries, which do not validate."""
    for class_name in RECORD_CLASSES.split():
        monkeypatch.setattr(api, class_name, dict)
    for parser_name in ("parse_output_names", "parse_object_ids", "_to_path"):
        monkeypatch.setattr(api, parser_name, lambda value, *_: value)
    keywords = {key: key for key in get_keyword_defaults(name)}
    request, arguments = capture_request(monkeypatch, name, keywords)
    values = {}
    for key, value in request.items():
        values |= value if isinstance(value, dict) else {key: value}
    assert values == {key: key for key in keywords if key not in arguments}


def test_flags_do_not_reach_tuned_parameters():
    request = build_options(RenderRequest, {"scale": 0.5, "margin": 99})
    assert (request.selection.scale, request.parameters) == (0.5, SceneParameters())


def test_request_preserves_tuned_parameters_when_copied():
    parameters = SceneParameters(online=replace(SceneParameters().online, max_samples=7))
    assert replace(RenderRequest(parameters=parameters), soft=True).parameters is parameters


def test_min_area_none_means_no_limit():
    assert MaskOptions(min_area=None) == MaskOptions(min_area=0)


@pytest.mark.parametrize("name", ["separate_frames", "Subtractor"])
def test_array_api_takes_every_mask_option(name):
    keywords = get_keyword_defaults(name)
    assert {key: keywords.get(key, "missing") for key in list_field_names(MaskOptions)} == asdict(MaskOptions())
    assert set(keywords) - list_field_names(RenderRequest) <= {"frames"}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_ascii_and_lists_each_option_once_with_output_first(name):
    text = CliRunner().invoke(main, [name, "--help"]).stdout
    assert text.isascii()
    titles = re.findall(r"^(\w.*):$", text, re.MULTILINE)
    assert (titles[0], titles[-1]) == ("Output", "General")
    declared_flags = [item.opts[-1] for item in get_command(name).params if isinstance(item, click.Option)]
    assert re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE) == [*declared_flags, "--help"]
