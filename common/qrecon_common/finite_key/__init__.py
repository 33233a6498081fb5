"""From a source's description and announced counts to a bound on the key's min-entropy."""
