"""A report in words, for someone who has not met reconciliation before."""

from collections.abc import Collection
from typing import Any

from rich.table import Table

from qrecon.cli.output import plain, results, say, warn
from qrecon_common.security.source import OWN_PROOF, assumed


def print_summary(report: dict[str, Any], said: Collection[str] = (), pulses: int | None = None) -> None:
    """Print a block's report in words. `said` are the warnings that the user has already seen."""
    verified, total = report["verified_bits"], report["key_bits"]
    account = report["amplification"] or {}
    secret, pooled = account.get("secret_bits"), account.get("authentication_bits")
    if pooled and not secret:
        say(f"All {pooled:,} secret bits refilled the authentication pool.", "bold green")
    elif report["estimation"] and secret:
        say(f"Alice and Bob now share a key of {secret:,} bits.", "bold green")
    elif report["estimation"] or not report["frames"]:
        say("These records leave no key.", "bold red")
    elif verified == total:
        say(f"Alice and Bob now hold the same {total:,} bits.", "bold green")
    else:
        say(f"{verified:,} of {total:,} bits were verified.", "bold red")
    if report["test_key"]:
        say("This is a test key, so nothing made from it is secret.", "yellow")
    later = [*_reconciliation(report), *_amplification(report)] if report["frames"] else []
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(justify="right", no_wrap=True)
    table.add_column(overflow="fold")
    for row in [*_pairing(report), *_sifting(report, pulses), *_estimation(report), *later]:
        table.add_row(f"  {row[0]}", *map(plain, row[1:]))
    with results.capture() as captured:
        results.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)
    if (report["estimation"] or {}).get("proof") == "own":
        say(f"{OWN_PROOF}.")
    for sentence in assumed(report["assumptions"]):
        say(f"{sentence}.")
    for warning in report["warnings"]:
        if warning not in said:
            warn(warning)


def _pairing(report: dict[str, Any]) -> list[tuple[str, str, str]]:
    if (found := report.get("pairing")) is None:
        return []
    chance = f"in {found['seconds']:,.3g} s, of which about {found['accidentals']:,.0f} are accidental"
    return [
        ("Clock offset", f"{found['offset_seconds']:,.9f}", "seconds, Bob's clock less Alice's"),
        (
            "Clock drift",
            f"{found['drift_ppm']:.3f}",
            f"ppm; locked for {found['locked_share']:.0%} of the time",
        ),
        ("Peak width", f"{found['peak_width_seconds'] * 1e9:,.3f}", "ns rms"),
        ("Coincidences", f"{found['coincidences']:,}", chance),
    ]


def _sifting(report: dict[str, Any], pulses: int | None) -> list[tuple[str, str, str]]:
    if (sifting := report["sifting"]) is None:
        return []
    rows = [("Pulses sent", f"{pulses:,}", "by Alice")] if pulses else []
    rows.append(("Detections", f"{sifting['detections']:,}", "by Bob"))
    for name, party in ("cross_clicks", "Bob"), ("alice_cross_clicks", "Alice"):
        if sifting[name] is not None:
            rows.append(
                ("Cross clicks", f"{sifting[name]:,}", f"of those, with both bases firing at {party}")
            )
    if sifting["counts"]:
        rows.append(("Sifted", f"{sifting['sifted']:,}", "in which the two bases agree"))
    return rows


def _estimation(report: dict[str, Any]) -> list[tuple[str, str, str]]:
    if not (found := report["estimation"]) or not found["epsilons"]:
        return []
    test = [each for each in report["sifting"]["counts"] if each["basis"] != found["key_basis"]]
    bits, errors = (sum(each[name] for each in test) for name in ("detections", "errors"))
    rows = [
        ("Test bits", f"{bits:,}", f"published; {errors:,} of them differ ({errors / max(bits, 1):.2%})"),
        ("Key bits", f"{report['key_bits']:,}", f"in basis {found['key_basis']}"),
    ]
    if found["model"] != "bbm92":
        rows.append(
            ("Single photons", f"{int(found['single_photon_key']):,}", "at least, among the key bits")
        )
    if found["receiver"] == "passive":
        which = "each" if found["model"] == "bbm92" else "the"
        meaning = f"at least, with one photon at {which} passive receiver and no dark count"
        rows.append(("Good rounds", f"{int(found['good_rounds']):,}", meaning))
    elif found["costs"]:
        rows.append(
            ("Receiver", found["receiver"], f"with a detector mismatch of {found['detector_mismatch']:g}")
        )
    grounds = f"at least, with a phase error of at most {found['phase_error']:.2%}, if {found['model']} holds"
    rows.append(("Min-entropy", f"{found['min_entropy_bits']:,}", grounds))
    for cost in found["costs"]:
        rows.append(("Cost", f"{cost['bits']:,}", f"bits of min-entropy, for the {cost['name']}"))
    return rows


def _reconciliation(report: dict[str, Any]) -> list[tuple[str, str, str]]:
    leakage, frames, verified = report["leakage"], len(report["frames"]), report["verified_bits"]
    rows = []
    if verified:
        estimate = report["qber_estimated"]
        estimated = "" if estimate is None else f"; Bob estimated {estimate:.2%}"
        rate = f"an error rate (QBER) of {report['qber_measured']:.2%}{estimated}"
        rows.append(("Errors corrected", f"{report['corrected_errors']:,}", rate))
    other = report["leaked_bits"] - leakage["syndromes"] - leakage["earlier_attempts"]
    parts = f"{leakage['syndromes']:,} in syndromes, {other:,} in hashes and requests"
    if leakage["earlier_attempts"]:
        parts += f", {leakage['earlier_attempts']:,} in earlier attempts"
    rows.append(("Bits leaked", f"{report['leaked_bits']:,}", parts))
    if (claimed := report["paper_claimed_leak_bits"]) is not None:
        rows.append(("Paper's claim", f"{claimed:,}", "what the paper says leaks; it is false, and not used"))
    if verified and not report["estimation"]:
        share = f"at most {report['remaining_bits'] / verified:.1%} of the key can still be secret"
        rows.append(("Bits remaining", f"{report['remaining_bits']:,}", share))
    if report["efficiency"] is not None:
        rows.append(
            ("Efficiency f", f"{report['efficiency']:.3f}", "leakage over the least possible; 1 is ideal")
        )
    if frames:
        rows.append(
            ("Round trips", f"{report['round_trips']:,}", f"over {frames:,} frame{'s' * (frames > 1)}")
        )
    if verified:
        speed = f"{verified / max(report['seconds'], 1e-6) / 1e6:,.1f} Mbit/s"
        rows.append(("Seconds", f"{report['seconds']:.3f}", speed))
        rows.append(
            (
                "Risk",
                f"{report['epsilon_correctness']:.0e}",
                "a bound on the chance that the keys still differ",
            )
        )
    return rows


def _amplification(report: dict[str, Any]) -> list[tuple[str, str, str]]:
    if (account := report["amplification"]) is None:
        return []
    epsilon = report["epsilon_total"] or account["epsilon"]
    where = ", now with key delivery" * account["delivered"]
    return [
        ("Bits removed", f"{account['removed_bits']:,}", "by privacy amplification, besides what leaked"),
        ("Bits to the pool", f"{account['authentication_bits']:,}", "to authenticate later keys"),
        ("Secret bits", f"{account['secret_bits']:,}", f"with epsilon = {epsilon:.2g} in all{where}"),
    ]
