"""The TLS keys of one run. Whoever has them can run code on its cluster."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..errors import optional_module
from .jobs import quoted

if TYPE_CHECKING:
    from distributed import Security

_ROLES = ("scheduler", "worker", "client")


class Keys(NamedTuple):
    """A certificate that signs itself, and its key, as PEM text. All roles use the same."""

    certificate: str
    key: str

    @classmethod
    def new(cls) -> Keys:
        from distributed import Security

        optional_module("cryptography", "jobs")
        security = Security.temporary()
        return cls(security.tls_ca_file, security.tls_client_key)

    def as_settings(self) -> dict[str, object]:
        """For `dask.config.set`."""
        settings: dict[str, object] = {
            "distributed.comm.require-encryption": True,
            "distributed.comm.tls.ca-file": self.certificate,
        }
        for role in _ROLES:
            settings[f"distributed.comm.tls.{role}.cert"] = self.certificate
            settings[f"distributed.comm.tls.{role}.key"] = self.key
        return settings

    def as_security(self) -> Security:
        import dask
        from distributed import Security

        with dask.config.set(self.as_settings()):
            return Security()

    def write_for_worker(self, folder: Path) -> list[str]:
        """Into a folder that only the user can open. Gives the worker's flags."""
        certificate = folder / "certificate.pem"
        key = folder / "key.pem"
        certificate.write_text(self.certificate)
        key.write_text(self.key)
        files = {"ca-file": certificate, "cert": certificate, "key": key}
        return [f"--tls-{flag} {quoted(str(path))}" for flag, path in files.items()]

    @staticmethod
    def remove_from(folder: Path) -> None:
        for path in folder.glob("*.pem"):
            path.unlink(missing_ok=True)
