"""A key whose whole secret refills the pool has succeeded, wherever the operator looks."""

import json
from urllib.request import urlopen

from harness.nodes import NodePair, eventually, run_cli
from harness.table import Table
from qrecon import Amplification
from qrecon.formats.keys import write_key
from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import free_ports

KEYS = simulate_keys(8000, 0.02, seed=1)
NOTE = "all 1,024 secret bits refilled the authentication pool"
SETTINGS = {"auth": {"refill_keys": 20, "warn_keys": 0}, "reconcile": {"profile": "fast"}}


def bound_for_two_mac_keys():
    return Table(**SETTINGS).reconcile(KEYS)["leaked_bits"] + 67 + 1024


def get(url):
    with urlopen(url) as response:
        return response.read().decode()


def test_every_view_and_exit_code_shows_a_success(tmp_path):
    (inbox := tmp_path / "in").mkdir()
    write_key(inbox / "key.bin", KEYS[0])
    bound, outbox, out = bound_for_two_mac_keys(), tmp_path / "out", tmp_path / "secret.bin"
    with NodePair(tmp_path / "link", pool_keys=8, ports=free_ports(10), settings=SETTINGS) as pair:
        bob = pair.start().bob
        bob.client.submit("key.bin", KEYS[1], amplification=Amplification(min_entropy_bits=bound))
        folder = run_cli(
            "folder", pair.alice.folder, inbox, outbox, "--once", "--settle", 0, "--min-entropy", bound
        )
        assert (folder.returncode, folder.stderr) == (0, "") and NOTE in " ".join(folder.stdout.split())
        assert [path.name for path in outbox.iterdir()] == ["key.bin.json"]

        result = bob.client.fetch("key.bin")
        assert (result.bits, result.report["reason"]) == (0, "")
        assert [(each["state"], each["detail"]) for each in bob.client.ledger()] == [("done", NOTE)]
        status = bob.client.status()
        assert (status["pool_keys"], status["keys"][0]["state"]) == (9, "done")
        verdict = json.loads(get(f"{status['page_url']}api/status"))["verdict"]
        assert (verdict["level"], verdict["reason"]) == ("good", f"{NOTE.capitalize()}.")
        metrics = get(f"http://{bob.config.metrics.listen}/metrics")
        assert 'keys_total{state="done"} 1.0' in metrics and 'keys_total{state="failed"} 0.0' in metrics
        assert eventually(
            lambda: [each["level"] for each in bob.events() if each["event"] == "key done"]
        ) == ["info"]

        fetched = run_cli("fetch", bob.folder, "--id", "key.bin", "--out", out, "--acknowledge")
        assert fetched.returncode == 0 and NOTE.capitalize() in fetched.stdout
        assert "no key to write" in fetched.stderr and not out.exists()
        assert bob.client.status("key.bin")["state"] == "acknowledged"


def test_on_a_link_that_delivers_it_leaves_the_queue_by_itself():
    table = Table(**SETTINGS, delivery={"enabled": True, "listen": "127.0.0.1:1"})
    report = table.reconcile(KEYS, amplification=Amplification(min_entropy_bits=bound_for_two_mac_keys()))
    assert (report["reason"], report["amplification"]["delivered"]) == ("", False)
    for seat in table.seats:
        assert (seat.state("key"), seat.status("key").detail) == ("acknowledged", NOTE)
        assert (seat.key("key").length, seat.store.blocks.queued(), seat.store.pool.available()) == (
            0,
            (0, 0),
            9,
        )
