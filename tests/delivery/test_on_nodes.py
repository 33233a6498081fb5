"""A jump of the date, and a withdrawal, on real nodes."""

from harness.nodes import NodePair, eventually, run_cli
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys

#: Python imports this at start-up. The date is two days ahead while the file "ahead" lies beside it.
WRONG_DATE = """
import os, time
true_date, ahead = time.time, os.path.join(os.path.dirname(__file__), "ahead")
time.time = lambda: true_date() + 2 * 86_400 * os.path.exists(ahead)
"""


def test_the_stock_outlasts_a_jump_of_the_date_and_goes_when_it_is_withdrawn(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WRONG_DATE)
    settings = {"auth": {"refill_keys": 0}, "delivery": {"expire_seconds": 3600}}
    with NodePair(tmp_path / "link", delivery=True, settings=settings) as pair:
        bob = pair.bob
        bob.prefix = ["env", f"PYTHONPATH={tmp_path}"]
        pair.start()
        pair.submit("key", simulate_keys(4096, 0.01, 1), amplification=Amplification(min_entropy_bits=4000))
        stock = eventually(lambda: bob.client.status()["stock_bits"])

        (tmp_path / "ahead").touch()
        # Warnings reach the log once a second, straight after the stock has been checked for expiry.
        eventually(lambda: "clock jumped 2.0 days ahead" in bob.log_path.read_text(), 30)
        status = bob.client.status()
        assert status["stock_bits"] == stock and status["stock_keys"]
        assert any("clock jumped" in warning for warning in status["warnings"])

        withdrawal = run_cli("cancel", bob.folder, "--id", "key", "--withdraw")
        assert "withdrawn" in withdrawal.stdout and "other node" in withdrawal.stderr
        eventually(lambda: not bob.client.status()["stock_bits"], 30)
