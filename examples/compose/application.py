"""Get a key from Alice over ETSI GS QKD 014, and the same key by its ID from Bob. It needs no qrecon code.

Usage: python application.py CERTIFICATES_DIR ALICE_HOST:PORT BOB_HOST:PORT

It plays both ends to compare their keys. A real application holds one side's certificate.
"""

import base64
import hmac
import json
import ssl
import sys
from contextlib import closing
from http.client import HTTPException, HTTPSConnection
from pathlib import Path


def get_key(certificates: Path, role: str, address: str, route: str) -> tuple[str, bytes]:
    """A key's ID and its bytes."""
    try:
        context = ssl.create_default_context(cafile=certificates / f"{role}-ca.pem")
        context.load_cert_chain(certificates / f"{role}-app.pem", certificates / f"{role}-app.key")
        with closing(HTTPSConnection(address, context=context, timeout=30)) as connection:
            connection.request("GET", f"/api/v1/keys/{route}")
            response = connection.getresponse()
            reply = json.load(response)
    except (OSError, HTTPException) as error:
        sys.exit(f"Cannot ask {role.title()} at {address}: {error}")
    if response.status != 200:
        sys.exit(f"{role.title()} answered {response.status}: {reply['message']}")
    (key,) = reply["keys"]
    return key["key_ID"], base64.b64decode(key["key"])


def main(certificates: Path, alice: str, bob: str) -> None:
    key_id, from_alice = get_key(certificates, "alice", alice, "bob-app/enc_keys?size=256")
    print(f"Alice issued key {key_id}, of {8 * len(from_alice)} bits.")
    _, from_bob = get_key(certificates, "bob", bob, f"alice-app/dec_keys?key_ID={key_id}")
    if not hmac.compare_digest(from_alice, from_bob):
        sys.exit("Bob delivered a different key for that ID.")
    print("Bob delivered the key with that ID. The two keys match.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
