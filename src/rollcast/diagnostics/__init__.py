"""Warnings and notes: each has a stable code, and one collector gathers those of a call."""

from rollcast.diagnostics.collector import (
    Diagnostic,
    DiagnosticSettings,
    collecting,
    deferred,
    enforce_strict,
    note,
    report,
    reported,
    warn,
    warn_unused,
)
