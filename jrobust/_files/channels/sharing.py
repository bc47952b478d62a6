"""Which table of which source holds each channel."""

from dataclasses import dataclass, replace

from ..errors import quoted
from ..options import Options
from ..tables.columns import Table
from .long_format import split_by_sensor
from .matching import Channel, Request, channels
from .selection import no_match


@dataclass(frozen=True)
class Share:
    """A table, and the channels that it supplies. A workbook or a long log has several tables."""

    table: Table
    request: Request
    channels: list[Channel]
    options: Options


def request_for(wanted: list[Channel], options: Options) -> Request:
    return Request(channels("time", None, options.time), wanted)


def share_out(sources: list[tuple[list[Table], Options]], wanted: list[Channel]) -> list[Share]:
    """Every channel is in some share, and every source has one. A variance goes with its output."""
    named = [channel for channel in wanted if channel.option != "variances"]

    def share(table: Table, among: list[Channel], options: Options) -> Share:
        request = request_for(named, options)
        found = [channel for channel in among if request.candidates(channel, table.headers)]
        outputs = [channel.name for channel in found if channel.option == "outputs"]
        variances = [c for c in wanted if c.option == "variances" and c.name in outputs]
        return Share(table, request, found + variances, options)

    by_source = [[share(table, named, options) for table in tables] for tables, options in sources]
    hint = ""
    if absent := _absent(named, by_source):
        for shares in by_source:
            for i, whole in enumerate(list(shares)):
                sensors = split_by_sensor(whole.table, request_for(absent, whole.options))
                shares += [share(sensor, absent, whole.options) for sensor in sensors.values()]
                if sensors:
                    hint += (
                        f" In long format, it has the sensors {', '.join(map(quoted, list(sensors)[:40]))}."
                    )
                if sensors and whole.options.repeats is None:
                    # An ordinary column of a long table has its value in every row of an instant.
                    shares[i] = replace(whole, options=replace(whole.options, repeats="merge"))
    if absent := _absent(named, by_source):
        tables = [table for tables, _ in sources for table in tables]
        raise no_match(str(absent[0]), absent[0].option, tables, hint)
    for (tables, _), shares in zip(sources, by_source):
        if named and not any(share.channels for share in shares):
            raise no_match("any of the plant's names", "outputs", tables)
    return [share for shares in by_source for share in shares if share.channels or not named]


def _absent(wanted: list[Channel], by_source: list[list[Share]]) -> list[Channel]:
    found = {channel for shares in by_source for share in shares for channel in share.channels}
    return [channel for channel in wanted if channel not in found]
