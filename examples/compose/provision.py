"""Make the link's credentials if they are absent, and count this run in both node folders.

Usage: python provision.py LINK_DIR APPLICATIONS_DIR

The count tells feeder.py how many blocks to feed. APPLICATIONS_DIR gets what application.py needs to
connect to both nodes' key delivery.
"""

import sys
from dataclasses import asdict, replace
from pathlib import Path

from qrecon import QreconError, StateError
from qrecon.provision import init_link
from qrecon.provision.template import render_config
from qrecon_common.base.files import write_private
from qrecon_common.config.loading import load_config
from qrecon_common.config.settings import Address, PageConfig

ROLES = ("alice", "bob")
# The status page listens on all interfaces, as a port that Docker publishes cannot reach loopback.
PAGE = PageConfig(listen=Address("0.0.0.0:8050"), beyond_loopback=True)
SETTINGS: dict[str, dict[str, object]] = {
    # Key delivery listens on all interfaces, because the application is in another container. It serves
    # test keys, because the feeders' records are simulated.
    "delivery": {"listen": "0.0.0.0:50054", "test_keys": True},
    # A block that only one node got before the demo stopped must not expire before the next run.
    "limits": {"unpaired_seconds": 10 * 365 * 86400},
    "page": asdict(PAGE),
    "log": {"format": "text", "level": "warning"},
}


def ensure_credentials(link: Path) -> None:
    missing = [role for role in ROLES if not (link / role / "config.toml").exists()]
    if len(missing) == 1:
        raise StateError(f"the {missing[0]} volume has no credentials, but the other side's has")
    if missing:
        init_link(link, alice_host="alice", bob_host="bob", delivery=True, settings=SETTINGS)
    for role in ROLES:
        # Upgrade a volume from the first release, whose config has neither test keys nor a status page.
        config = load_config(link / role)
        if not config.delivery.test_keys or config.page != PAGE:
            config = replace(config, page=PAGE, delivery=replace(config.delivery, test_keys=True))
            write_private(link / role / "config.toml", render_config(config).encode())
    print("Made new credentials." if missing else "Kept the existing credentials.")


def share_application_certificates(link: Path, applications: Path) -> None:
    for role in ROLES:
        for name in ("ca.pem", "app.pem", "app.key"):
            write_private(applications / f"{role}-{name}", (link / role / "tls" / name).read_bytes())


def count_run(link: Path) -> int:
    counters = [link / role / "runs" for role in ROLES]
    run = 1 + max(int(counter.read_text()) if counter.exists() else 0 for counter in counters)
    for counter in counters:
        write_private(counter, f"{run}\n".encode())
        # An older volume may hold half of a block that had an active receiver, or was submitted by itself.
        for name in ("first_passive_run", "first_stream_run"):
            if not (first := counter.with_name(name)).exists():
                write_private(first, f"{run}\n".encode())
    return run


def main(link: Path, applications: Path) -> None:
    try:
        ensure_credentials(link)
        share_application_certificates(link, applications)
        print("Status pages: Alice's at http://127.0.0.1:8051/ and Bob's at http://127.0.0.1:8052/")
        print(f"This is run {count_run(link)}.")
    except (QreconError, OSError) as error:
        sys.exit(f"{error}. `docker compose down --volumes` erases the demo's keys and starts afresh.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
