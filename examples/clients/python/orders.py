"""Stores orders through Sentinel with redis-py: orders.py GROUP HOST:PORT..."""

import itertools
import sys
import time

from redis import Redis, RedisError
from redis.sentinel import Sentinel


def connect(group: str, addresses: list[str]) -> Redis:
    parts = (address.rpartition(":") for address in addresses)
    sentinels = [(host, int(port)) for host, _, port in parts]
    # Without a timeout, a machine that vanishes leaves its clients waiting.
    sentinel = Sentinel(sentinels, sentinel_kwargs={"socket_timeout": 1})
    master: Redis = sentinel.master_for(group, socket_timeout=10)
    return master


def main() -> None:
    master = connect(sys.argv[1], sys.argv[2:])
    for order in itertools.count():
        while True:
            try:
                master.sadd("orders:redis-py", order)
                break
            except RedisError as error:
                print(error, file=sys.stderr)
                time.sleep(0.1)
        print(order, flush=True)
        time.sleep(0.01)


if __name__ == "__main__":
    main()
