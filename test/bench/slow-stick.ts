// A folder vault that is as slow as a stick.
import { setTimeout as sleep } from 'node:timers/promises';
import { folderBackend as fullSpeed } from '../../src/vault/backends/folder.ts';

/** Bytes a second, and the seconds that a read costs if it does not start where the last one ended. */
export const STICKS = {
  '31/7 MB/s': { read: 31e6, write: 7e6, seek: 0.0007 },
  '150/40 MB/s': { read: 150e6, write: 40e6, seek: 0.0003 },
};
export const UNTHROTTLED = { read: Infinity, write: Infinity, seek: 0, hasPageCache: false };

const PAGE = 4096;

function pagesIn(key, offset, length) {
  const first = Math.floor(offset / PAGE);
  return Array.from({ length: Math.ceil((offset + length) / PAGE) - first }, (_, nth) => `${key}@${first + nth}`);
}

/** The environment in which the real command finds its vault on that stick. */
export function onModelledStick(stick) {
  return { BENCH_STICK: stick, NODE_OPTIONS: `--import=${new URL('slow-stick-hook.ts', import.meta.url).href}` };
}

/**
 * One transfer at a time, and every write is read back, as on a real stick. `rates` may be changed later. With
 * `rates.hasPageCache`, what has been read before is free, as on a PC with RAM to spare.
 */
export function slowStick(folder, rates, options) {
  const backend = fullSpeed(folder, options);
  let busyUntil = 0;
  let endOfLastRead;
  const readBefore = new Set();
  const occupy = async (since, seconds) => {
    busyUntil = Math.max(busyUntil, since) + seconds * 1000;
    const left = busyUntil - performance.now();
    if (left >= 1) await sleep(left);
  };
  return {
    ...backend,
    async get(key, range) {
      const since = performance.now();
      const data = await backend.get(key, range);
      const offset = range?.offset ?? 0;
      const pages = pagesIn(key, offset, data.length);
      if (rates.hasPageCache && pages.every((page) => readBefore.has(page))) return data;
      for (const page of pages) readBefore.add(page);
      const seek = endOfLastRead === `${key}@${offset}` ? 0 : rates.seek;
      endOfLastRead = `${key}@${offset + data.length}`;
      await occupy(since, seek + data.length / rates.read);
      return data;
    },
    async put(key, data) {
      await Promise.all([
        occupy(performance.now(), data.length / rates.write + data.length / rates.read),
        backend.put(key, data),
      ]);
    },
  };
}

/** Stands in for the real one in a command that has imported slow-stick-hook.ts. */
export const folderBackend = (folder, options) => slowStick(folder, STICKS[process.env.BENCH_STICK], options);
