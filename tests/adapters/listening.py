"""Collecting what a source yields."""

import asyncio
from contextlib import asynccontextmanager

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
            while heard.task.cancel():  # Python 3.11's `wait_for` can swallow a cancellation
                await asyncio.wait([heard.task], timeout=0.1)
