"""The Python client of one node's local API. Importing it does not load Numba.

calls.py has Client, with a method for each call. Client.stream gives the Stream of stream.py, whose input
stream_writer.py sends on a thread of its own.
"""

from qrecon.client.calls import Client
from qrecon.client.stream import Stream

__all__ = ["Client", "Stream"]
