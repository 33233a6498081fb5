"""The rules that both parties run, with no clock, disk, socket or random source. Start at machine.py."""
