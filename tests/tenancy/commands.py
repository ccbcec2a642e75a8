"""Runs a `tollhouse` command in this process, which saves starting Python. It opens the stores for itself."""

import io
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest import mock

import pytest

from tollhouse.cli.main import main


def run(server, *arguments, stdin="", **variables):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.dict(os.environ, server.variables | variables, clear=True),
        mock.patch.multiple(sys, argv=["tollhouse", *arguments], stdin=io.TextIOWrapper(io.BytesIO(stdin.encode()))),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    code = ended.value.code
    status, message = (1, code) if isinstance(code, str) else (code or 0, "")
    return CompletedProcess(arguments, status, out.getvalue(), err.getvalue() + message)
