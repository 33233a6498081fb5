"""What both parties need: matrix sets, hashes, the ledger, the store and the channel."""
