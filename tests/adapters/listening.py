"""Collecting what a source yields."""

import asyncio
from contextlib import asynccontextmanager, suppress

from feederscope.adapters.source import Sample


class Heard:
    def __init__(self):
        self.samples, self.dropped, self.task = [], [], None

    def of(self, signal):
        return [sample for sample in self.samples if sample.key == signal.key]

    async def take(self, batches):
        async for batch in batches:
            for item in batch:
                (self.samples if isinstance(item, Sample) else self.dropped).append(item)


@asynccontextmanager
async def listening(settings, signals):
    heard = Heard()
    async with settings.connect(signals) as batches:
        heard.task = asyncio.create_task(heard.take(batches))
        try:
            yield heard
        finally:
            if heard.task.cancel():
                with suppress(asyncio.CancelledError):
                    await heard.task
