"""Key IDs, which tell the other key store where a key lies and whom it is for.

The 122 free bits of a UUID hold, from the top: the first 32 bits of the block's ID, the key's offset in the
block's deliverable bytes (24), its size in bytes less one (13), and a tag (53).
"""

import hmac
import re
import struct
import uuid
from dataclasses import dataclass, replace

from qrecon_common.base.errors import InputError

PREFIX_BYTES = 4
_OFFSET_BITS = 24
_SIZE_BITS = 13
_TAG_BITS = 53
MAX_BLOCK_BYTES = 1 << _OFFSET_BITS
MAX_KEY_BYTES = 1 << _SIZE_BITS

_UUID = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
_VERSION = 4  # older UUID parsers refuse version 8, which is the one meant for custom layouts
_VARIANT = 0b10


@dataclass(frozen=True, kw_only=True)
class KeyId:
    prefix: bytes
    offset: int
    size: int
    tag: int = 0

    @classmethod
    def parse(cls, text: object) -> "KeyId | None":
        """The fields of a UUID, or None if it is of a kind that no key store issues."""
        if not isinstance(text, str) or not _UUID.fullmatch(text):
            raise InputError("a key_ID must be a UUID, exactly as enc_keys returned it")
        rest, low = divmod(uuid.UUID(text).int, 1 << 62)
        rest, variant = divmod(rest, 1 << 2)
        rest, middle = divmod(rest, 1 << 12)
        high, version = divmod(rest, 1 << 4)
        if (version, variant) != (_VERSION, _VARIANT):
            return None
        rest, tag = divmod(high << 74 | middle << 62 | low, 1 << _TAG_BITS)
        rest, size = divmod(rest, 1 << _SIZE_BITS)
        prefix, offset = divmod(rest, 1 << _OFFSET_BITS)
        return cls(prefix=prefix.to_bytes(PREFIX_BYTES), offset=offset, size=size + 1, tag=tag)

    def __str__(self) -> str:
        fields = int.from_bytes(self.prefix) << _OFFSET_BITS | self.offset
        fields = (fields << _SIZE_BITS | self.size - 1) << _TAG_BITS | self.tag
        rest, low = divmod(fields, 1 << 62)
        high, middle = divmod(rest, 1 << 12)
        return str(uuid.UUID(int=high << 80 | _VERSION << 76 | middle << 64 | _VARIANT << 62 | low))

    def with_mac(self, tag_key: bytes, block_id: bytes, master: str, slave: str) -> "KeyId":
        """This ID with the tag that binds its place in the block to the two applications."""
        message = block_id + struct.pack(">II", self.offset, self.size)
        for name in (master.encode(), slave.encode()):
            message += struct.pack(">I", len(name)) + name
        digest = hmac.digest(tag_key, message, "sha256")
        return replace(self, tag=int.from_bytes(digest[:8]) >> (64 - _TAG_BITS))

    def is_authentic(self, tag_key: bytes, block_id: bytes, master: str, slave: str) -> bool:
        expected = self.with_mac(tag_key, block_id, master, slave)
        return hmac.compare_digest(self.tag.to_bytes(8), expected.tag.to_bytes(8))
