"""Handing amplified keys to applications, over ETSI GS QKD 014 and SKIP."""
