"""Short ways to check made-up trades, and to run a command."""

from typer.testing import CliRunner

from monitor.cli.app import app
from monitor.config import Config
from monitor.reports.checking.blotter import check_blotter
from monitor.reports.checking.inputs import InputFile
from monitor.sources.files.reading import FileRow
from monitor.store.engines import reading


def verify(engine, reports, **options):
    rows = [FileRow("made up", line, {}, each, None, None) for line, each in enumerate(reports, 2)]
    with reading(engine) as connection:
        return check_blotter(connection, Config(), [InputFile("made up", "", rows, [])], **options)


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
