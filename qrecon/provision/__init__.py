"""Making node folders and their credentials."""

from qrecon.provision.credentials import Application, issue_application, renew_certificates
from qrecon.provision.link import init_link

__all__ = ["Application", "init_link", "issue_application", "renew_certificates"]
