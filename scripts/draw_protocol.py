"""Draw the diagrams and rule tables of docs/protocol.md from the code's own tables.

    uv run python scripts/draw_protocol.py            rewrite them
    uv run python scripts/draw_protocol.py --check    fail if they are out of date

Only the text between `<!-- generated: NAME -->` and `<!-- end: NAME -->` changes.
"""

import argparse
import inspect
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from qrecon_common.engine.states import TRANSITIONS, BlockState
from qrecon_common.protocol.machine import PIPELINE, Rule, Stage, table
from qrecon_common.v1 import peer_pb2 as wire

PAGE = Path(__file__).resolve().parents[1] / "docs" / "protocol.md"


def message(rule: Rule) -> str:
    return wire.Request.DESCRIPTOR.fields_by_name[rule.request].message_type.name


def labelled_rules(name: str) -> list[tuple[str, Rule]]:
    """A stage's rules in the order of their states, each with the name of its variant, if it has one."""
    stage = table(name)
    groups = {**stage.variants(), "": stage.RULES}
    rules = [(variant, rule) for variant, group in groups.items() for rule in group]
    states = [rule.state for _, rule in rules]
    return sorted(rules, key=lambda each: states.index(each[1].state))


def by_state(name: str) -> dict[str, list[Rule]]:
    """An exchange that several variants have is listed once."""
    rules = defaultdict(list)
    for rule in {(each.state, each.request): each for _, each in labelled_rules(name)}.values():
        rules[rule.state].append(rule)
    return rules


def first_paragraph(thing: object, name: str) -> str:
    if not (text := inspect.getdoc(thing)):
        sys.exit(f"{name} needs a docstring, which becomes its text in {PAGE.name}")
    return " ".join(text.split("\n\n")[0].split())


def mermaid(kind: str, lines: Iterable[str]) -> str:
    return "\n".join(["```mermaid", kind, *(f"    {line}" for line in lines), "```"])


def state_diagram(first: str, arrows: list[tuple[str, str, str]]) -> str:
    """Each arrow is (from, to, label). A state that none leaves is final."""
    left = {source for source, _, _ in arrows}
    final = dict.fromkeys(target for _, target, _ in arrows if target not in left)
    lines = [f"{source} --> {target}" + (label and f": {label}") for source, target, label in arrows]
    ends = [f"{state} --> [*]" for state in final]
    return mermaid("stateDiagram-v2", ["direction LR", f"[*] --> {first}", *lines, *ends])


def indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def choice(rules: list[Rule]) -> Iterator[str]:
    """The exchanges that one state allows."""
    for at, rule in enumerate(rules):
        exchange = f"Bob->>Alice: {message(rule)}", f"Alice-->>Bob: {rule.reply}"
        if len(rules) == 1:
            yield from exchange
            return
        yield f"{'else' if at else 'alt'} {rule.state} to {' or '.join(rule.next_states)}"
        yield from indented(exchange)
    yield "end"


def exchanges(name: str) -> Iterator[str]:
    """A stage's first exchange, and then those that may repeat."""
    rules, first = by_state(name), "new"
    later = [rule for state in rules if state != first for rule in rules[state]]
    if any(first in rule.next_states for rule in table(name).RULES):
        later = rules[first] + later
    else:
        yield from choice(rules[first])
    if later:
        yield f"loop while {' or '.join(dict.fromkeys(rule.state for rule in later))}"
        yield from indented(choice(later))
        yield "end"


def sequence() -> str:
    lines = ["participant Bob", "participant Alice", "Alice->>Bob: offer"]
    for name in PIPELINE:
        stage, inner = table(name), list(exchanges(name))
        if stage.MANY_FRAMES:
            inner = ["par each frame", *indented(inner), "end"]
        inner.insert(0, f"Note over Bob,Alice: {name}")
        lines += inner if stage.needed is Stage.needed else ["opt if needed", *indented(inner), "end"]
    return mermaid("sequenceDiagram", lines)


def stage_section(name: str) -> str:
    stage = table(name)
    summary = first_paragraph(inspect.getmodule(stage), f"stages/{name}.py")
    frames = "frames 1 to N" if stage.MANY_FRAMES else "frame 0"
    rows = ["| State | Bob | Alice | Next state | When |", "|---|---|---|---|---|"]
    arrows = []
    for variant, rule in labelled_rules(name):
        when = first_paragraph(rule.guard, f"the guard of {message(rule)} in stages/{name}.py")
        if variant:
            when = f"*{variant.replace('_', '-').capitalize()}.* {when}"
        cells = rule.state, f"`{message(rule)}`", f"`{rule.reply}`", " or ".join(rule.next_states), when
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        arrows += [(rule.state, target, message(rule)) for target in rule.next_states]
    heading = f"### {name.capitalize()}: stage {PIPELINE[name]}, {frames}"
    return "\n\n".join([heading, summary, state_diagram("new", list(dict.fromkeys(arrows))), "\n".join(rows)])


def block_states() -> str:
    arrows = [(state.value, to.value, "") for state, targets in TRANSITIONS.items() for to in targets]
    return state_diagram(next(iter(BlockState)).value, arrows)


def redrawn(page: str) -> str:
    stages = "\n\n".join(map(stage_section, PIPELINE))
    for name, text in {"sequence": sequence(), "stages": stages, "block": block_states()}.items():
        start, end = f"<!-- generated: {name} -->", f"<!-- end: {name} -->"
        if not (region := re.search(f"{start}.*?{end}", page, re.DOTALL)):
            sys.exit(f"{PAGE.name} lacks {start} followed by {end}")
        page = f"{page[: region.start()]}{start}\n\n{text}\n\n{end}{page[region.end() :]}"
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--check", action="store_true", help="change nothing, and fail if the page is stale")
    check, page = parser.parse_args().check, PAGE.read_text(encoding="utf-8")
    if (fresh := redrawn(page)) == page:
        return
    if check:
        sys.exit(f"docs/{PAGE.name} is out of date; run `uv run python scripts/draw_protocol.py`")
    PAGE.write_text(fresh, encoding="utf-8")


if __name__ == "__main__":
    main()
