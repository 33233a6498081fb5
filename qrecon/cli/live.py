"""`qrecon demo --live`: a simulated link that runs until Ctrl-C, to be watched on its status pages."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from itertools import count
from typing import TYPE_CHECKING, Any

from qrecon.cli.fibre_options import FibreOptions
from qrecon.cli.output import note, say
from qrecon.cli.pair_run import Terms, started_link
from qrecon.cli.status import qber_of
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.lab.throwaway import Link

#: Timed for someone watching: an attack comes within the first minute, and several fit in the five minutes
#: that the status page plots.
_BLOCK_SECONDS, _CALM_SECONDS, _ATTACK_SECONDS, _CYCLE_SECONDS = 2.0, 40.0, 30.0, 110.0
_DEFAULTS: dict[str, Any] = {
    "km": 25.0,
    "detections": 6e5,
    "misalignment": 0.008,
    "drift": 0.008,
    "drift_period": 75.0,
    "eavesdropper": "intercept-resend",
    "attacked_share": 0.25,
}
#: No application takes the keys, so they expire, and the stock follows the key rate.
_STOCK_SECONDS = 90
_POOL_KEYS = 4096


def attack_strength(seconds: float) -> float:
    """The eavesdropper's strength at this time: it goes from 0 to 1 and back once in each cycle."""
    phase = (seconds % _CYCLE_SECONDS - _CALM_SECONDS) / _ATTACK_SECONDS
    return math.sin(math.pi * phase) if 0 < phase < 1 else 0.0


def run_live(options: FibreOptions, seed: int | None, terms: Terms) -> None:
    from qrecon.quantum import pulses_for, record_files, simulate_block
    from qrecon_common.config.options import Options

    if options.pulses is not None:
        raise InputError("--live sizes its blocks by --detections, not --pulses")
    options = replace(
        options, **{name: value for name, value in _DEFAULTS.items() if getattr(options, name) is None}
    )
    fibre, source = options.link()
    pulses = pulses_for(replace(fibre, eavesdropper=None), source, options.detections or 0)
    Options(records=True, **terms.arguments)
    settings = {**terms.settings, "reconcile": {**terms.settings["reconcile"], "threads": 1}}
    if find_spec("starlette") and find_spec("uvicorn"):
        settings["delivery"] = {"enabled": True, "test_keys": True, "expire_seconds": _STOCK_SECONDS}
    with ExitStack() as cleanup:
        link = cleanup.enter_context(
            started_link(terms._replace(settings=settings), pool_keys=_POOL_KEYS, pages=True)
        )
        for name, client in (("Bob", link.bob), ("Alice", link.alice)):
            say(f"{name}'s status page: {client.status()['page_url']}", "bold")
        note(
            f"Simulating {source.protocol} over {fibre.km:g} km. These are test keys. Ctrl-C stops the link."
        )
        claimed = simulate_block(replace(fibre, eavesdropper=None), source, pulses=pulses).source
        streams = [
            client.stream(
                "live", block_rounds=pulses, block_seconds=math.inf, source=claimed, **terms.arguments
            )
            for client in (link.alice, link.bob)
        ]
        readers = [stream.results() for stream in streams]
        began = time.monotonic()
        try:
            for number in count():
                now = time.monotonic() - began
                share = fibre.attacked_share * attack_strength(now)
                block = simulate_block(
                    replace(fibre, attacked_share=share) if share else replace(fibre, eavesdropper=None),
                    source,
                    pulses=pulses,
                    seed=None if seed is None else seed << 32 | number + 1,
                    start_time=now,
                )
                for stream, records in zip(
                    streams, record_files(block, first_round=number * pulses), strict=True
                ):
                    stream.write(records, until=(number + 1) * pulses)
                _, result = map(next, readers)
                say(_describe(link.bob.status(result.report["key_id"]), share))
                _top_up(link)
                time.sleep(max(began + now + _BLOCK_SECONDS - time.monotonic(), 0))
        except KeyboardInterrupt:
            note("Stopped. `qrecon init link` makes a link that lasts, with the same pages.")


def _describe(block: dict[str, Any], attacked_share: float) -> str:
    parts = [] if (qber := qber_of(block)) is None else [f"QBER {qber:.2%}"]
    parts.append(f"{block['secret_bits']:,} secret bits" if block["secret_bits"] else "no key")
    if attacked_share:
        parts.append(f"Eve attacks {attacked_share:.0%} of the pulses")
    return f"{block['key_id']}: {', '.join(parts)}"


def _top_up(link: "Link") -> None:
    """Top up the pool, which test keys never refill."""
    from qrecon_common.store.tables.pool import new_batch

    if link.bob.status()["pool_keys"] < _POOL_KEYS // 4:
        batch = new_batch(_POOL_KEYS)
        for client in (link.alice, link.bob):
            client.add_pool(batch)
