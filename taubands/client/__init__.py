"""A client for the Taubands service, with its records and its errors."""

from taubands.client.client import Client
from taubands.client.errors import (
    AuthenticationError,
    ConflictError,
    JobCancelledError,
    JobFailedError,
    NotFoundError,
    ServiceError,
    UnavailableError,
    WaitTimeoutError,
)
from taubands.client.records import Dataset, Job

__all__ = [
    "AuthenticationError",
    "Client",
    "ConflictError",
    "Dataset",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "NotFoundError",
    "ServiceError",
    "UnavailableError",
    "WaitTimeoutError",
]
