"""Temporary credentials for mutual TLS, and how they reach a queue's jobs unseen.

Each queue keeps something else private. SLURM and PBS show a job's script to its owner alone. LSF
shows the script to everyone, but not the environment. SGE shows both, which leaves a shared file.
"""

import os
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import dask
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from pmhmc.errors import InputError

_VARIABLE = "PMHMC_CREDENTIALS"
_CLOCK_SKEW = timedelta(days=1)
_LONGEST_RUN = timedelta(days=365)


class Handover(NamedTuple):
    """What a job script needs to get the credentials to its workers."""

    prologue: list[str]
    worker_arguments: list[str]


def local_credentials() -> Security:
    """New credentials for a cluster on this machine, whose workers get them through a pipe."""
    secret, certificate = _self_signed()
    roles = ("client", "scheduler", "worker")
    keys = {f"tls_{role}_{part}": secret for role in roles for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=certificate, **keys)


@contextmanager
def temporary_credentials(kind: str, shell: str, shared_folder: str | None) -> Iterator[Handover]:
    """Make Dask use new credentials in this process, and say how a job gets them."""
    secret, certificate = _self_signed()
    settings = {"distributed.comm.tls.ca-file": certificate} | {
        f"distributed.comm.tls.{role}.{part}": secret
        for role in ("client", "scheduler")
        for part in ("cert", "key")
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        one_line = secret.replace("\n", ",")
        if shared_folder or kind == "sge" or "csh" in shell:  # csh cannot read the prologue
            path = shlex.quote(stack.enter_context(_shared_file(secret, shared_folder or ".")))
            yield Handover([], ["--tls-ca-file", path, "--tls-cert", path, "--tls-key", path])
        elif kind == "lsf":
            os.environ[_VARIABLE] = one_line
            stack.callback(os.environ.pop, _VARIABLE)
            yield Handover(_prologue(f"${{{_VARIABLE}:?the job must inherit the environment}}"), [])
        else:
            yield Handover(_prologue(one_line), [])


def _self_signed() -> tuple[str, str]:
    """A key followed by its certificate, and the certificate alone.

    Dask's own are valid from this second, so a node whose clock is behind would refuse them.
    """
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pmhmc")])
    signed = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
    )
    signed = signed.not_valid_before(now - _CLOCK_SKEW).not_valid_after(now + _LONGEST_RUN)
    pem = serialization.Encoding.PEM
    certificate = signed.sign(key, hashes.SHA256()).public_bytes(pem)
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return (private + certificate).decode(), certificate.decode()


def _prologue(one_line: str) -> list[str]:
    """Dask takes the text of a key in place of its path, so a node needs no file."""
    tls = "export DASK_DISTRIBUTED__COMM__TLS"
    return [
        "set +vx",  # a traced script would copy the key into the job's log
        f'pmhmc_pem="$(printf %s "{one_line}" | tr , \'\\n\')"',
        f'{tls}__CA_FILE="$(printf %s "$pmhmc_pem" | sed \'1,/END/d\')"',
        f'{tls}__WORKER__CERT="$pmhmc_pem"',
        f'{tls}__WORKER__KEY="$pmhmc_pem"',
    ]


@contextmanager
def _shared_file(secret: str, folder: str) -> Iterator[str]:
    place = Path(os.path.expandvars(folder)).expanduser().absolute()
    with ExitStack() as stack:
        try:
            path = stack.enter_context(private_file(secret, ".pem", place))
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"cannot write the workers' credentials to {place}: {error.strerror}. "
                "Set `shared_temp_directory` to a folder of yours that the nodes see."
            ) from None
        yield path


@contextmanager
def private_file(text: str, suffix: str, folder: Path | None = None) -> Iterator[str]:
    """The path of a file that only its owner can read, for the length of the block."""
    descriptor, path = tempfile.mkstemp(suffix, ".pmhmc-", folder)
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
        yield path
    finally:
        Path(path).unlink(missing_ok=True)
