// Crashes a program inside the emulated PC from outside, by spoiling its code where it lies in the PC's memory.
import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as assert from 'uvu/assert';
import { GiB, KiB, MiB } from '../../../src/common/sizes.ts';
import { tool } from '../../../src/common/tools.ts';
import { testTree } from '../stick/image.ts';
import { assertDiskSaved, startVisit, stickWithTinyGuest, waitForScreen, waitForTicks } from './journeys.ts';
import { scratchFolder } from '../scratch.ts';

const PAGE = 4 * KiB;
const MEMORY = 2 * GiB;
/** int3, which ends a program wherever it is entered. */
const TRAP = Buffer.alloc(PAGE, 0xcc);

/** The pages of a program's code, grouped by their first eight bytes, which makes them quick to find. */
async function codePages(program) {
  const { stdout } = await tool`readelf --program-headers --wide ${program}`;
  const [, start, length] = /LOAD +(\S+) \S+ \S+ (\S+) \S+ R E/.exec(stdout).map(Number);
  const code = (await readFile(program)).subarray(start, start + length);
  const pages = Array.from({ length: Math.floor(length / PAGE) }, (_, index) =>
    code.subarray(index * PAGE, (index + 1) * PAGE),
  );
  return Map.groupBy(pages, (page) => page.readBigUInt64LE());
}

async function spoil(memoryFile, path) {
  const pages = await codePages(join((await testTree()).tree.path, path));
  await using memory = await open(memoryFile, 'r+');
  const window = Buffer.alloc(16 * MiB);
  let spoiled = 0;
  for (let offset = 0; offset < MEMORY; offset += window.length) {
    await memory.read(window, 0, window.length, offset);
    for (let at = 0; at < window.length; at += PAGE) {
      const candidates = pages.get(window.readBigUInt64LE(at)) ?? [];
      if (!candidates.some((page) => page.equals(window.subarray(at, at + PAGE)))) continue;
      await memory.write(TRAP, 0, PAGE, offset + at);
      spoiled++;
    }
  }
  assert.ok(spoiled > 0, `${path} is not in the PC's memory`);
}

/** `path` is a program or library of the stick. Once spoiled, it dies at the first key press, which runs new code. */
export async function assertSavedAfterCrashOf(path, disks) {
  const stick = await stickWithTinyGuest();
  const memoryFile = join(scratchFolder('/dev/shm'), 'memory');
  const extra = [
    '-object',
    `memory-backend-file,id=ram,size=${MEMORY},mem-path=${memoryFile},share=on`,
    '-machine',
    'memory-backend=ram',
  ];
  const pc = await startVisit(stick, { disks, memory: MEMORY, extra });
  await waitForScreen(pc, 'running');
  assert.is((await pc.pastOrNext('borrowed')).bytes > 0, disks.length > 0);
  await waitForTicks(pc);
  await spoil(memoryFile, path);
  await pc.press('a');
  assert.is((await pc.waitFor('saved', { seconds: 180 })).state, 'off');
  await pc.poweredOff();
  await assertDiskSaved(pc, stick);
}
