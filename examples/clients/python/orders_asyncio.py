"""Stores orders through Sentinel with asyncio: orders_asyncio.py GROUP HOST:PORT..."""

import asyncio
import itertools
import sys

from redis import RedisError
from redis.asyncio.sentinel import Sentinel


async def main(group: str, addresses: list[str]) -> None:
    parts = (address.rpartition(":") for address in addresses)
    sentinels = [(host, int(port)) for host, _, port in parts]
    # Without a timeout, a machine that vanishes leaves its clients waiting.
    sentinel = Sentinel(sentinels, sentinel_kwargs={"socket_timeout": 1})
    master = sentinel.master_for(group, socket_timeout=10)
    for order in itertools.count():
        while True:
            try:
                await master.sadd("orders:asyncio", order)
                break
            except RedisError as error:
                print(error, file=sys.stderr)
                await asyncio.sleep(0.1)
        print(order, flush=True)
        await asyncio.sleep(0.01)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2:]))
