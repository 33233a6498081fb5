"""Making node folders and their credentials.

link.py writes both folders of a new link, with a config.toml from template.py. credentials.py makes and
renews a node's certificates and its applications', which authority.py signs.
"""

from qrecon.provision.credentials import Application, issue_application, renew_certificates
from qrecon.provision.link import init_link

__all__ = ["Application", "init_link", "issue_application", "renew_certificates"]
