"""What the recorders share with today's tests. Every release runs it, so it imports only public names."""

from pathlib import Path

import requests

from qrecon import Amplification

RECORDINGS = Path(__file__).resolve().parents[1] / "released/recordings"


def recorded_options(entry):
    return {
        name: Amplification(**value) if name == "amplification" else value for name, value in entry.items()
    }


def call_delivery(node, route, **parameters):
    """An ETSI GS QKD 014 request by the node's own application, about the other node's."""
    config = node.config
    url = f"https://{config.delivery.listen}/api/v1/keys/{config.delivery.remote_applications[0]}/{route}"
    credentials = str(node.folder / "tls/app.pem"), str(node.folder / "tls/app.key")
    with requests.Session() as session:
        session.trust_env = False
        return session.get(url, params=parameters, cert=credentials, verify=str(config.tls.ca), timeout=20)
