from qrecon_common.protocol.machine import Stage


class Table(Stage):
    RULES = ()

    @staticmethod
    def needed(given):
        return False
