// What the three programs share. Each is run as: node PROGRAM GROUP HOST:PORT...

import { setTimeout as sleep } from "node:timers/promises";

const [name = "mymaster", ...addresses] = process.argv.slice(2);

export const group = name;

export const sentinels = addresses.map((address) => {
  const colon = address.lastIndexOf(":");
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
});

/** @param {unknown} error */
export function report(error) {
  console.error(String(error));
}

/**
 * Stores one order after another, each as often as it takes, and prints those that are confirmed.
 * @param {(order: number) => Promise<unknown>} store
 */
export async function takeOrders(store) {
  for (let order = 0; ; ) {
    try {
      await store(order);
      console.log(String(order++));
      await sleep(10);
    } catch (error) {
      report(error);
      await sleep(100);
    }
  }
}
