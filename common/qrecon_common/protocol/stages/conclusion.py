"""How a block that ran its course is concluded: its final report, and the split of its amplified key."""

import math

from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InternalError
from qrecon_common.crypto.mac_keys import FORGERY_EPSILON, MAC_KEY_BITS, MAC_KEY_BYTES, refill_name
from qrecon_common.protocol.effects import Finish, Move
from qrecon_common.protocol.moves import Block
from qrecon_common.protocol.results import StageResult
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import AmplificationReport, Report

_NO_BITS = Key.from_bytes(b"", 0)


def corrected_errors(block: Block) -> int:
    """Only Bob knows this, until he announces it."""
    return sum(block.notes[number].errors for number in block.protocol.stage.given.verified)


def release(block: Block, errors: int, amplified: Key | None) -> Move[None]:
    """Both tags were right."""
    given, report = block.protocol.stage.given, _report(block, errors)
    name, verified = given.terms.start.segment, list(given.verified.values())
    mac_key = block.storage.mac_keys.find(name)
    report.authentication.pool_bits_used = MAC_KEY_BITS
    report.authentication.forgery_bound = mac_key.forgery_bound
    if given.bound is None:
        yield from _finish(block, Finish(report=report, verified=verified))
        return
    key = amplified or _NO_BITS
    if key.length != given.amplified_bits:
        raise InternalError("the amplified key's length is not the ledger's")
    cut = MAC_KEY_BYTES * min(given.terms.refill_keys, key.length // MAC_KEY_BITS)
    secret = Key(packed=key.packed[cut:], length=key.length - 8 * cut)
    _add_account(report, given, refill_bits=8 * cut, secret_bits=secret.length)
    epsilons = (
        given.bound.epsilon,
        given.epsilon_correctness,
        FORGERY_EPSILON,
        mac_key.epsilon,
        block.earlier_epsilon,
    )
    report.epsilon_total = min(math.nextafter(math.fsum(epsilons), 1), 1)
    refill = refill_name(name) + key.packed[:cut].tobytes() if cut else b""
    yield from _finish(block, Finish(report=report, verified=verified, secret=secret, refill=refill))


def release_nothing(block: Block, errors: int, told: wire.Stop | None = None) -> Move[None]:
    report = _report(block, errors)
    report.authentication.forgery_bound = 1
    _add_account(report, block.protocol.stage.given, refill_bits=0, secret_bits=0)
    yield from _finish(block, Finish(report=report, secret=_NO_BITS, told=told))


def _finish(block: Block, finish: Finish) -> Move[None]:
    for stage in block.protocol.stages:
        stage.conclude(
            finish.report, block.protocol.stage.given, block.storage, at_bob=block.config.role == "bob"
        )
    yield finish


def _report(block: Block, errors: int) -> Report:
    given, report = block.protocol.stage.given, block.protocol.report(block.notes)
    report.verified_bits, report.discarded_bits = given.verified_bits, given.key_bits - given.verified_bits
    report.remaining_bits = max(given.verified_bits - report.leaked_bits, 0)
    if not given.verified_bits:
        return report
    report.corrected_errors, rate = errors, errors / given.verified_bits
    report.qber_measured = rate
    if entropy := binary_entropy(rate):
        report.efficiency = report.leaked_bits / (given.verified_bits * entropy)
    return report


def sample_doubt(given: StageResult, errors: int) -> str:
    sampled = given.bound.sample_qber if given.bound else None
    return (
        f"the stated sample's error rate, {sampled:.2%}, is far below the key's own, "
        f"{errors / given.verified_bits:.2%}, so the bound cannot be trusted. --sample-qber is a fraction, "
        "such as 0.02 for 2%. If the two bases really differ so much, give --min-entropy from your own "
        "analysis"
    )


def _add_account(report: Report, given: StageResult, *, refill_bits: int, secret_bits: int) -> None:
    if (account := given.account) is None or given.bound is None:
        return
    report.amplification.CopyFrom(
        AmplificationReport(
            sifted_bits=given.key_bits,
            discarded_bits=report.discarded_bits,
            leaked_bits=report.leaked_bits,
            removed_bits=given.key_bits - account.min_entropy_bits + account.hash_penalty_bits,
            authentication_bits=refill_bits,
            secret_bits=secret_bits,
            min_entropy_bits=account.min_entropy_bits,
            hash_penalty_bits=account.hash_penalty_bits,
            epsilon=given.bound.epsilon,
            delivered=given.terms.delivers and secret_bits > 0,
            master=given.terms.master,
        )
    )
    contradicted = given.contradicts_sample(report.corrected_errors)
    if contradicted and given.terms.options.test_key:
        report.warnings.append(sample_doubt(given, report.corrected_errors))
    if secret_bits or refill_bits or not given.verified_bits:
        return
    if given.is_withheld(report.corrected_errors):
        report.reason = sample_doubt(given, report.corrected_errors)
    elif account.output_bits:
        report.reason = (
            "this key is too short to pay for its own authentication while the pool is due a refill. Use "
            "longer keys, or lower [auth] refill_keys in Bob's config and top the pool up by hand. It would "
            f"give {account.output_bits} secret bits, and its one-time MAC key costs {MAC_KEY_BITS}"
        )
    else:
        report.reason = (
            "nothing remains after privacy amplification: the min-entropy bound of "
            f"{account.min_entropy_bits:,} bits does not cover {report.discarded_bits:,} discarded, "
            f"{report.leaked_bits:,} leaked and {account.hash_penalty_bits} for the hash"
        )
