"""The node's status, drawn from a snapshot on whatever thread asks."""

import time
from datetime import UTC, datetime, timedelta

from qrecon_common.config.settings import Config
from qrecon_common.crypto.mac_keys import MAC_KEY_BITS
from qrecon_common.engine.results import EMPTY_POOL, key_status
from qrecon_common.engine.snapshot import Snapshot
from qrecon_common.engine.warming import compilations
from qrecon_common.protocol.peer.versions import FEATURES
from qrecon_common.v1 import local_pb2 as api

_CERTIFICATE_NOTICE = timedelta(days=30)
_PASSED_OVER = (
    "Bob has passed over many authentication keys that this node holds unspent, as if it had been restored "
    "from a backup; load a new pool on both nodes with `qrecon pool add --replace`"
)


def node_status(snapshot: Snapshot, config: Config, certificate_ends: datetime) -> api.GetStatusResponse:
    faults = snapshot.faults
    warnings = [faults.kernels, snapshot.pool_fault, _PASSED_OVER * snapshot.passed_over, faults.engine]
    warnings.append(snapshot.clock_warning)
    if snapshot.undelivered and not config.delivery.enabled:
        warnings.append(
            f"key {min(snapshot.undelivered)!r} cannot go to key delivery, which is off; "
            "set [delivery] enabled and restart, or run `qrecon cancel --withdraw` with its ID on both nodes"
        )
    for name, view in snapshot.streams.items():
        if view.paused and not view.stream.cancelled:
            warnings.append(f"the stream {name!r} is paused: {view.paused}")
    if not snapshot.pool_keys:
        warnings.append(EMPTY_POOL)
    elif snapshot.pool_keys < config.auth.warn_keys:
        warnings.append(
            f"the authentication pool covers fewer than {config.auth.warn_keys:,} more keys; "
            "top it up with `qrecon pool make` and `pool add`"
        )
    if certificate_ends < datetime.now(UTC) + _CERTIFICATE_NOTICE:
        warnings.append(f"this node's certificate ends on {certificate_ends:%Y-%m-%d}; run `qrecon renew`")
    if snapshot.free_bytes < config.limits.min_free_disk_bytes:
        warnings.append("the disk is nearly full, so new keys are refused")
    return api.GetStatusResponse(
        role=config.role,
        peer_connected=not faults.link,
        peer_detail=faults.link,
        queued_keys=snapshot.queued[0],
        queued_bits=snapshot.queued[1],
        pool_keys=snapshot.pool_keys,
        pool_bits=MAC_KEY_BITS * snapshot.pool_keys,
        warnings=filter(None, warnings),
        streams=[view.status(time.time()) for view in snapshot.streams.values() if not view.stream.cancelled],
        keys=[key_status(snapshot, block) for block in snapshot.latest],
        warming_up=faults.kernels is None,
        compiling=faults.kernels is None and compilations.began,
        certificate_ends_at=certificate_ends.timestamp(),
        features=FEATURES,
    )
