"""A program written against 1536c2b still finds its names, arguments, commands, flags and proto fields."""

import pytest

from harness.recorder_surface import surface
from harness.released import SECOND, recording

RECORDED = recording("surface", SECOND)


def broken_parameters(now, then):
    """Why a call that fitted the parameters `then` may not fit `now`, or may mean something else."""
    named = {each["name"]: each for each in now}
    for position, old in enumerate(then):
        name, new = old["name"], named.get(old["name"])
        if old["collects"]:
            if old["collects"] not in [each["collects"] for each in now]:
                yield f"{old['collects']}{name} is gone"
        elif new is None:
            yield f"{name} is gone"
        elif old["by_position"] and not (new["by_position"] and now.index(new) == position):
            yield f"{name} has moved"
        elif old["by_name"] and not new["by_name"]:
            yield f"{name} cannot be given by name"
        elif not old["required"] and (new["required"] or old["default"] not in (None, new["default"])):
            yield f"{name} has lost its default"
    for name in named.keys() - {each["name"] for each in then}:
        if named[name]["required"]:
            yield f"{name} is new and required"


def broken_entry(now, then):
    for aspect, old in then.items():
        new = now.get(aspect)
        if aspect == "parameters" and new is not None:
            yield from broken_parameters(new, old)
        elif aspect == "includes":
            yield from (f"lacks {each}" for each in old if each not in (new or ()))
        elif new != old and (aspect, new) not in (("required", False), ("repeats", True)):
            yield f"{aspect} was {old} and is {new}"


def broken(now, then):
    faults = [f"{path} is gone" for path in then if path not in now]
    for path, entry in now.items():
        if path in then:
            faults += [f"{path}: {fault}" for fault in broken_entry(entry, then[path])]
        elif entry.get("required") and path.replace(" argument ", " ").rpartition(" ")[0] in then:
            faults.append(f"{path} is new and required")
    return faults


@pytest.mark.parametrize("part", RECORDED)
def test_all_that_was_public_is_still_there(part):
    assert broken(surface()[part], RECORDED[part]) == []


@pytest.mark.parametrize(
    ("part", "path", "change", "fault"),
    [
        ("python", "qrecon.reconcile", lambda entry: entry["parameters"].reverse(), "has moved"),
        ("python", "qrecon.Client.fetch", lambda entry: entry["parameters"].pop(), "timeout is gone"),
        (
            "python",
            "qrecon.Client.fetch",
            lambda entry: entry["parameters"][2].update(default="0"),
            "default",
        ),
        ("python", "qrecon.InputError", lambda entry: entry["includes"].remove("QreconError"), "lacks"),
        ("commands", "qrecon submit --retry-of", lambda entry: entry.update(repeats=False), "repeats"),
        ("commands", "qrecon submit --retry-of", lambda entry: entry.update(required=True), "required"),
        ("protos", "qrecon.v1.Envelope.body", lambda entry: entry.update(number=99), "number"),
    ],
)
def test_a_change_that_breaks_callers_is_noticed(part, path, change, fault):
    changed = recording("surface", SECOND)[part]
    change(changed[path])
    assert any(each.startswith(path) and fault in each for each in broken(changed, RECORDED[part]))
    del changed[path]
    assert broken(changed, RECORDED[part]) == [f"{path} is gone"]
