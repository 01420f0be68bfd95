// A boot-sector guest, for tests in which Linux would be too slow. It needs BIOS, 16 MiB and a SATA or virtio disk.
// Twice a second it adds one to a counter in RAM and to one on its disk, flushes, and prints both on COM1.
// A resume continues both, a cold boot restarts `memory`, and a lost write sets `disk` back. It obeys the power button.
import { open, readFile, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { KiB, MiB } from '../../../src/common/sizes.ts';
import { readPicture } from '../pc/picture.ts';
import { scratchFolder } from '../scratch.ts';
import { assembleBootSector } from './boot-sector.ts';

/** The running guest keeps 1,024 copies of this in RAM. Its image holds neither marker before it has run. */
export const MEMORY_MARKER = 'tiny-guest-secret-kept-in-memory';
/** Each tick writes 127 copies of this to the disk. */
export const DISK_MARKER = 'tiny-guest-secret-put-on-a-drive';
/** The screen's four equal bands, from the top. */
const COLOURS = { red: [255, 0, 0], green: [0, 255, 0], blue: [0, 0, 255], yellow: [255, 255, 0] };

const SOURCE = join(import.meta.dirname, 'tiny-guest.s');
const RECORD_OFFSET = 64 * KiB;
const NOISE_OFFSET = MiB;
const NOISE_BLOCK = 32 * KiB;

/**
 * Assembles the guest into a new raw disk, and returns its path.
 * After each cold boot it writes `noiseBytes` of incompressible data, `noisePerTick` at a time.
 */
export async function tinyGuest({
  powerOffAfter = 0,
  noiseBytes = 0,
  noisePerTick = MiB,
  size = 4 * MiB + noiseBytes,
} = {}) {
  const folder = scratchFolder();
  const settings = {
    POWER_OFF_AFTER: powerOffAfter,
    MARKER_LENGTH: MEMORY_MARKER.length,
    RECORD_SECTOR: RECORD_OFFSET / 512,
    NOISE_SECTOR: NOISE_OFFSET / 512,
    NOISE_BLOCKS: Math.ceil(noiseBytes / NOISE_BLOCK),
    NOISE_BLOCKS_PER_TICK: Math.ceil(noisePerTick / NOISE_BLOCK),
  };
  // The guest inverts these bytes again, so that its image holds no marker.
  const scrambled = (text) => [...Buffer.from(text)].map((byte) => 255 - byte);
  const data = {
    memory_marker: scrambled(MEMORY_MARKER),
    disk_marker: scrambled(DISK_MARKER),
    palette: Object.values(COLOURS).flatMap((colour) => colour.map((level) => level >> 2)),
  };
  await writeFile(
    join(folder, 'settings.s'),
    Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`),
  );
  await writeFile(
    join(folder, 'data.s'),
    Object.entries(data).map(([name, bytes]) => `${name}: .byte ${bytes.join()}\n`),
  );
  const disk = join(folder, 'tiny.raw');
  await writeFile(disk, await assembleBootSector(await readFile(SOURCE), folder));
  await truncate(disk, size);
  return disk;
}

/** Every whole tick line of a serial log, as `{ memory, disk }`. */
export function parseTicks(text) {
  return [...text.matchAll(/tick memory=(\d+) disk=(\d+)\r?\n/g)].map(([, memory, disk]) => ({
    memory: Number(memory),
    disk: Number(disk),
  }));
}

/** The counter in a raw copy of the guest's disk. */
export async function diskCounter(path) {
  await using file = await open(path);
  return (await file.read(Buffer.alloc(4), 0, 4, RECORD_OFFSET)).buffer.readUInt32LE();
}

/** The share of a PPM screenshot that each of the guest's colours covers: a quarter each when it fills the screen. */
export function colourShares(ppm) {
  const picture = readPicture(ppm);
  const isNear = (level, wanted) => Math.abs(level - wanted) < 24;
  const shareOf = ([red, green, blue]) =>
    picture.shareOf((...pixel) => isNear(pixel[0], red) && isNear(pixel[1], green) && isNear(pixel[2], blue));
  return Object.fromEntries(Object.entries(COLOURS).map(([name, colour]) => [name, shareOf(colour)]));
}
