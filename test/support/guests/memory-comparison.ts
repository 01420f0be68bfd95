// Suspends scatter-guest.s, and compares the saved memory with every byte of the guest's, holes included.
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fileDevice } from '../../../src/common/devices.ts';
import { MiB } from '../../../src/common/sizes.ts';
import { isZero } from '../../../src/common/zeros.ts';
import { newHardware } from '../../../src/vm/hardware.ts';
import { saveVersion, testVault } from '../vault/vault.ts';
import { assembleBootSector } from './boot-sector.ts';
import { testVisit } from './visit.ts';

/** Large enough for a save to skip the holes. */
const MEMORY = 384 * MiB;
const FIRST_PLACE = 0x1005000;
const STEP = 8 * MiB;
const WRITERS = ['cpu', 'device', 'kvm'];
export const ROUNDS = 4;

export const scatterGuest = () => assembleBootSector(readFileSync(join(import.meta.dirname, 'scatter-guest.s')));

/** The guest's memory has no name, but this process holds it open. */
function openGuestMemory() {
  const paths = readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`);
  return open(paths.find((path) => statSync(path, { throwIfNoEntry: false })?.size === MEMORY));
}

async function differingOffsets(saved, real) {
  const differing = [];
  for (let offset = 0; offset < MEMORY; offset += 4 * MiB) {
    const [ours, theirs] = await Promise.all([saved.read(offset, 4 * MiB), real.read(offset, 4 * MiB)]);
    if (!ours.equals(theirs)) differing.push(offset);
  }
  return differing;
}

/** How many of each writer's marks the saved memory has. */
async function marksIn(saved) {
  const marks = { cpu: 0, device: 0, kvm: 0 };
  for (let nth = 0; nth < ROUNDS * WRITERS.length; nth++) {
    if (!isZero(await saved.read(FIRST_PLACE + nth * STEP, 8))) marks[WRITERS[nth % WRITERS.length]]++;
  }
  return marks;
}

/** `options` are those of `testVisit`. */
export async function compareSavedMemory(bootSector, options) {
  const { vault } = await testVault();
  const hardware = newHardware('imported', { memory: MEMORY, cpus: 1, firmware: 'bios' });
  const version = await saveVersion(vault, 'vm', { disk0: Buffer.concat([bootSector], MiB) }, { hardware });
  await using running = await testVisit(vault, version, options);
  await using file = await openGuestMemory();
  const linesHaveCome = (count) => running.until(() => running.named('guest-output').length >= count);

  await linesHaveCome(1);
  for (let round = 1; round <= ROUNDS; round++) {
    running.visit.type('.');
    await linesHaveCome(1 + round);
    if (round === ROUNDS / 2) await running.visit.trickle();
  }
  const saved = await vault.read(await running.visit.save(), 'memory');
  return {
    accelerator: running.named('running')[0].accelerator,
    isMostlyHoles: (await file.stat()).blocks * 512 < MEMORY / 2,
    marks: await marksIn(saved),
    differing: await differingOffsets(saved, fileDevice(file, MEMORY)),
  };
}
